"""What a command writes: files, which are checked before any long work, and lines of text."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from bayesspec.data.files.parts import file_and_part
from bayesspec.results.storage import require_replaceable
from bayesspec.runtime.writing import checked_target


def require_writable(
    given: Sequence[Path | None],
    fit: Path | None,
    force: bool,
    sources: Sequence[str | Path | None] = (),
) -> None:
    """A source may name a band or a layer. None is for an option that was left out."""
    outputs = [path for path in (*given, fit) if path]
    inputs = [file_and_part(source)[0] for source in sources if source]
    for number, path in enumerate(outputs):
        for other in (*inputs, *outputs[:number]):
            both_exist = path.exists() and other.exists()
            if path.resolve() == other.resolve() or (both_exist and path.samefile(other)):
                raise ValueError(f"{path} is also an input or another output. Choose another name.")
        checked_target(path)
        if os.path.lexists(path) and not force:
            raise FileExistsError(f"{path} exists. Choose another name, or pass --force.")
    if fit:
        require_replaceable(fit)


def say(text: object) -> None:
    """A pipe on Windows has a code page, which may lack a character of a user's name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
