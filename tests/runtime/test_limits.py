from types import SimpleNamespace

import psutil
import pytest

from bayesspec.runtime import limits
from tests.capped import SPARE, outcomes_under_cap

GB = 10**9
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GB, whose /proc/self and control groups are in a scratch folder."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(limits, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_process_limits", list)
    return tmp_path


def assert_limit(size, words):
    limits.require_memory(size, "It", "Do less")
    with pytest.raises(ValueError, match=rf"It would need over 100 GB, and {words}\. Do less\."):
        limits.require_memory(100 * GB, "It", "Do less")
    with pytest.raises(ValueError):
        limits.require_memory(size + 1, "It", "Do less")


def test_without_proc_or_sysconf_as_on_windows(system, monkeypatch):
    monkeypatch.delattr("os.sysconf", raising=False)
    assert_limit(64 * GB, "this machine has 64 GB")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("own", "mounted", "sizes", "expected"),
    [
        ("/", "/", {".": 2}, 2),
        ("/job/step", "/", {"job": 2, "job/step": None}, 2),
        ("/job/step", "/", {"job": 8, "job/step": 3, "other": 1}, 3),
        ("/docker/a1", "/docker/a1", {".": 2}, 2),
        ("/docker/a1/inner", "/docker/a1", {".": 8, "inner": 4}, 4),
        ("/elsewhere", "/docker/a1", {".": 2}, 2),
        ("/job", "/", {"job": None}, 64),
    ],
)
def test_the_tightest_control_group_binds(system, version, own, mounted, sizes, expected):
    groups, file_system, file, unlimited = {
        1: (
            f"5:cpu:/x\n4:memory:{own}\n0::/\n",
            "cgroup x rw,memory",
            "limit_in_bytes",
            UNLIMITED_V1,
        ),
        2: (f"0::{own}\n", "cgroup2 x rw", "max", "max"),
    }[version]
    folder = system / "groups"
    (system / "cgroup").write_text(groups)
    (system / "mountinfo").write_text(
        f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n36 20 0:33 {mounted} {folder} rw - {file_system}\n"
    )
    for group, size in sizes.items():
        (folder / group).mkdir(parents=True, exist_ok=True)
        (folder / group / f"memory.{file}").write_text(f"{size * GB if size else unlimited}\n")
    source = "this machine has" if expected == 64 else ".* container or job is"
    assert_limit(expected * GB, f"{source} {expected} GB")


def test_an_address_space_limit():
    found = outcomes_under_cap(
        {size: f"require_memory({size}, 'It', 'Do less')" for size in (SPARE // 2, 2 * SPARE)}
    )
    assert found[str(SPARE // 2)] == "None"
    assert "need over 1 GB, and this process's memory limit" in found[str(2 * SPARE)]
