"""Folders to write caches in, even where neither the install nor the home folder allows it."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Whether `folder` can be written in, or made. Permissions alone do not tell, so it tries."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
    except (OSError, StopIteration):
        return False
    return folder.is_absolute()


def user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME"):
        return Path(given)
    if sys.platform == "win32":
        return _local_application_data()
    return _home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@cache
def private_folder() -> Path:
    """A temporary folder of this user's alone, since whoever writes a cache can run code by it.

    Its usual name lets later processes share it. If that is taken, it lasts for this process.
    """
    if sys.platform == "win32":  # where each user has a temporary folder
        return Path(tempfile.gettempdir(), "bayesspec")
    usual = Path(tempfile.gettempdir(), f"bayesspec-{os.getuid()}")
    with suppress(OSError):
        usual.mkdir(mode=0o700, exist_ok=True)
        found = usual.lstat()
        if found.st_uid == os.getuid() and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return usual
    fresh = tempfile.mkdtemp(prefix="bayesspec-")
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return Path(fresh)


def redirect_unwritable_folders() -> None:
    """PyTensor and ArviZ 0 cannot be imported without their folders, and matplotlib complains.

    The settings are environment variables, so that worker processes have them too.
    """
    if not _pytensor_has_a_folder():
        ours = f'base_compiledir="{(private_folder() / "pytensor").as_posix()}"'
        theirs = os.environ.get("PYTENSOR_FLAGS")
        os.environ["PYTENSOR_FLAGS"] = f"{ours},{theirs}" if theirs else ours
    if not is_writable(user_cache() / "arviz"):
        os.environ["XDG_CACHE_HOME"] = str(private_folder() / "cache")
    if not os.environ.get("MPLCONFIGDIR") and not is_writable(_matplotlib_folder()):
        os.environ["MPLCONFIGDIR"] = str(private_folder() / "matplotlib")


def _pytensor_has_a_folder() -> bool:
    """One that the user chose, or else a default that can be written."""
    settings = [os.environ.get("PYTENSOR_FLAGS", "")]
    for path in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            settings += Path(os.path.expanduser(path)).read_text(errors="replace").splitlines()
    if any("base_compiledir" in line.partition("#")[0] for line in settings):
        return True
    if sys.platform == "win32":
        return is_writable(_local_application_data() / "PyTensor")
    return is_writable(_home() / ".pytensor")


def _matplotlib_folder() -> Path:
    if sys.platform in ("win32", "darwin"):
        return _home() / ".matplotlib"
    return Path(os.environ.get("XDG_CONFIG_HOME") or _home() / ".config", "matplotlib")


def _home() -> Path:
    """A relative path, and so not writable, for a user who has no home."""
    return Path(os.path.expanduser("~"))


def _local_application_data() -> Path:
    return Path(os.environ.get("LOCALAPPDATA") or _home())
