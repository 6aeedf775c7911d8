from types import SimpleNamespace

import psutil
import pytest

from bayesspec.runtime import limits
from tests.capped import SPARE, outcomes_under_cap

GB = 10**9
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GB, whose control group is in a scratch folder."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", [tmp_path / "v1", tmp_path / "v2"])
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


@pytest.mark.parametrize(
    ("file", "content", "expected"),
    [("v1", 2 * GB, 2), ("v2", 3 * GB, 3), ("v1", UNLIMITED_V1, 64), ("v2", "max", 64)],
)
def test_a_containers_limit_binds(system, file, content, expected):
    (system / file).write_text(f"{content}\n")
    source = "this machine has" if expected == 64 else ".* container is"
    assert_limit(expected * GB, f"{source} {expected} GB")


def test_an_address_space_limit():
    found = outcomes_under_cap(
        {size: f"require_memory({size}, 'It', 'Do less')" for size in (SPARE // 2, 2 * SPARE)}
    )
    assert found[str(SPARE // 2)] == "None"
    assert "need over 1 GB, and this process's memory limit" in found[str(2 * SPARE)]
