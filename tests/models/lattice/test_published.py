import numpy as np

from tests.models.lattice import reference as twin
from tests.one_matern import matern_grid


def test_the_flat_mode_is_classical_and_sampling_agrees():
    grid = twin.field((30, 34), 1)
    model = matern_grid(grid, likelihood="published")
    classical, flat = matern_grid(grid).classical().summary(), model.map(flat=True).summary()
    assert {"sill", "range", "nu", "nugget"} <= set(flat.index)
    np.testing.assert_allclose(flat["estimate"], classical["estimate"], rtol=1e-6)
    drawn = model.sample(200, 150, 2, seed=1).summary()
    assert (abs(drawn["estimate"] - classical["estimate"]) < 3 * drawn["sd"]).all()
