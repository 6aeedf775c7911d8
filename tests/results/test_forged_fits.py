"""Files that claim to be fits."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayesspec as bs
from bayesspec.results import netcdf, storage
from tests.capped import outcomes_under_cap

RELEASED = Path(__file__).parents[1] / "fixtures" / "panel-v2.nc"
DAMAGED = "damaged, or is not a bayesspec fit"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(RELEASED, tmp_path))


def describe(path, text):
    checksum = storage._checksum(text, netcdf.read_groups(path))
    with h5py.File(path, "r+") as file:
        file.attrs.update(description=text, checksum=checksum)


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000 + "]" * 100_000,
        "[" * 600 + "]" * 600,
        "{",
        "{}",
        '{"array": "absent"}',
        '{"dataset": []}',
        '{"record": []}',
        '{"record": "panel_fit"}',
        '{"record": "panel_fit", "fields": {}}',
        '{"record": "panel_fit", "fields": 1}',
        '{"record": "fit", "fields": {"estimates": 1}}',
        '{"record": "numpy.ndarray", "fields": {"parts": [1]}}',
        '[{"array": "y"}, {"array": "y"}]',
    ],
    ids=lambda text: text[:50],
)
def test_a_malformed_description_with_a_right_checksum(path, text):
    describe(path, text)
    with pytest.raises(ValueError, match=DAMAGED):
        bs.load(path)


def test_a_record_of_a_later_release(path):
    describe(path, json.dumps({"record": "later", "fields": {}}))
    with pytest.raises(ValueError, match=r"Upgrade.*holds a 'later'"):
        bs.load(path)


@pytest.mark.parametrize("kind", ["link", "soft link", "cycle", "external", "virtual"])
def test_nothing_outside_the_file_is_read(path, kind):
    """Each would give the very values that the checksum expects."""
    other = str(shutil.copy(path, path.with_name("other.nc")))
    with h5py.File(path, "r+") as file:
        group, values = file["arrays"], file["arrays/y"][...]
        del group["y"]
        if kind == "link":
            group["y"] = h5py.ExternalLink(other, "/arrays/y")
        elif kind == "soft link":
            group["y"] = h5py.SoftLink("/arrays/time")
        elif kind == "cycle":
            group["y"] = group
        elif kind == "external":
            values.tofile(raw := str(path.with_name("raw")))
            group.create_dataset("y", values.shape, "f8", external=[(raw, 0, values.nbytes)])
        else:
            layout = h5py.VirtualLayout(values.shape, "f8")
            layout[:] = h5py.VirtualSource(other, "/arrays/y", values.shape)
            group.create_virtual_dataset("y", layout)
    with pytest.raises(ValueError, match=f"{DAMAGED}.*(is a link|another file|member like)"):
        bs.load(path)


def test_declared_sizes_under_a_memory_cap(tmp_path):
    huge = {"shape": (400_000_000,), "dtype": "f8", "chunks": (1000,)}
    layouts = {
        "foreign": huge,
        "forged": huge,
        "text": huge | {"dtype": h5py.string_dtype()},
        "chunk": {"shape": (1,), "dtype": "f8", "chunks": (400_000_000,), "maxshape": (None,)},
        "wide": {"shape": (4000,), "dtype": np.dtype("S1000000")},
    }
    for name, layout in layouts.items():
        with h5py.File(tmp_path / name, "w") as file:
            file.create_group("arrays").create_dataset("y", **layout)
            if name != "foreign":
                file.attrs.update(bayesspec_format_version=2, description="1", checksum="")
    found = outcomes_under_cap({name: f"bs.load({str(tmp_path / name)!r})" for name in layouts})
    assert all(text.startswith("ValueError") and DAMAGED in text for text in found.values())
    assert "no format version" in found.pop("foreign")
    assert all("limit of 20 times its size" in text for text in found.values())
