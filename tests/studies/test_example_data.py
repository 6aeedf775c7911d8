import pandas as pd
import pytest

import bayesspec as bs

TABLES = [
    "heights",
    "birds",
    "soil",
    "floats",
    "surveys",
    "trawls",
    "seabed",
    "stations",
    "series",
    "gauges",
]


@pytest.mark.parametrize("name", TABLES)
def test_each_call_gives_a_fresh_copy_of_the_same_table(name):
    spoiled = bs.example_data(name)
    kept = spoiled.copy()
    spoiled.drop(spoiled.index[0], inplace=True)
    pd.testing.assert_frame_equal(bs.example_data(name), kept)


def test_the_heights_are_cells_of_the_terrain():
    heights, terrain = bs.example_data("heights"), bs.example_data("terrain")
    at = {name: heights[name].to_xarray() for name in ("lat", "lon")}
    assert terrain.sel(at).values.tolist() == heights["elevation_m"].tolist()


def test_the_soil_grid_has_the_covariate_of_the_plots():
    soil, grid = bs.example_data("soil"), bs.example_data("soil_grid")
    nearest = grid.sel({name: soil[name].to_xarray() for name in "xy"}, method="nearest")
    assert nearest.values == pytest.approx(soil["river"].to_numpy(), abs=0.08)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"terrain.*gauges"):
        bs.example_data("meuse")
