"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


def checked_target(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would make or replace."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe. Give a file name.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    return target


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """It takes bytes, since HDF5 can crash the process if it meets a full disk itself."""
    target = checked_target(path)
    new = target.with_name(f"{target.stem[:40]}.new-{secrets.token_hex(4)}{target.suffix[:8]}")
    try:
        with new.open("xb") as file:
            if target.exists():
                shutil.copymode(target, new)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException as error:
        new.unlink(missing_ok=True)
        if isinstance(error, OSError):
            error.filename = os.fspath(path)
        raise
    try:
        os.replace(new, target)
    except OSError as error:  # on Windows, a file that another program has open
        raise OSError(
            error.errno, f"Cannot replace {path} ({error.strerror}). The new file is kept as {new}."
        ) from error
