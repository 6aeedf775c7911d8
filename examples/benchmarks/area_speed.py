"""The means of many polygons, against predicting a million cells from the same fit."""

import numpy as np
import shapely

import bayesspec as bs
from examples.support.fields import large_field
from examples.support.report import in_new_process, options, publish, timed

COVARIANCES = {"Matern()": bs.Matern(), '"auto"': "auto"}


def districts(count):
    square, centres = shapely.box(0, 0, 1, 1), np.random.default_rng(2).random((count, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=square)
    return shapely.intersection(shapely.get_parts(cells), square)


def seconds(name, sites, polygons):
    model = bs.MaternField(large_field(sites, 1), "z", ("x", "y"), covariance=COVARIANCES[name])
    fit, areas = model.sample(seed=1, progressbar=False), districts(polygons)
    fit.predict(bs.target_grid(0.1, (0, 0, 1, 1)), progressbar=False)  # compiles
    fit.average(areas[:20], progressbar=False)
    cells = timed(fit.predict, bs.target_grid(0.001, (0, 0, 1, 1)), progressbar=False)[1]
    return cells, timed(fit.average, areas, progressbar=False)[1]


if __name__ == "__main__":
    args, rows = options(__doc__, sites=100_000, polygons=1000), []
    for name in COVARIANCES:
        (cells, areas), memory = in_new_process(seconds, name, args.sites, args.polygons)
        rows.append(
            {
                "covariance": name,
                "seconds": areas,
                "over the million cells": areas / cells,
                "GB": memory,
            }
        )
    publish("area speed", rows, 1)
