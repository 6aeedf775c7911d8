"""What must happen before the rest of the package, and its dependencies, are imported."""

from bayesspec.runtime.folders import redirect_unwritable_folders
from bayesspec.runtime.source import drop_stale_bytecode

drop_stale_bytecode()
redirect_unwritable_folders()
