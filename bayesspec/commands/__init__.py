"""What the `bayesspec` command runs: thin layers over the library."""

import bayesspec.runtime.compat  # noqa: F401  (early, as `bayesspec.models` explains)
