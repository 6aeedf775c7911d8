import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesspec.data import partition
from bayesspec.data.geometry import position_keys
from bayesspec.data.partition import make_tiles, split
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.tiles import dependence
from bayesspec.gp.tiles.basis import TileSites, tile_bases
from bayesspec.gp.tiles.eigen import block_eigh
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from tests import reference

PATTERNS = ["uniform", "clustered", "repeated", "collinear", "grid"]


def sites(pattern, n, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    if pattern == "clustered":
        return points[rng.integers(5, size=n)] + 0.01 * rng.normal(size=(n, 2))
    if pattern == "repeated":
        return points[rng.integers(max(n // 4, 1), size=n)]
    if pattern == "collinear":
        return points[:, :1] * [1, 2]
    return np.column_stack(divmod(np.arange(n), 25)) / 25 if pattern == "grid" else points


def waves_of(tile, directional):
    """As the first of a stack, whose other tiles span the plane and repeat no site."""
    others = [tile._replace(points=sites("uniform", len(tile.unit), seed)) for seed in range(1, 5)]
    return tile_bases([tile, *others], directional)[0].waves


def all_waves(ordinates, points):
    """Every wave as a column over all the sites, and its band. Sites must be distinct."""
    row = {tuple(point): i for i, point in enumerate(points)}
    columns = []
    for probe in ordinates.dependence.probes.values():
        columns.append(np.zeros((len(points), probe.waves.shape[1])))
        columns[-1][[row[tuple(point)] for point in probe.points]] = probe.waves
    bands = np.concatenate([probe.bands for probe in ordinates.dependence.probes.values()])
    return np.hstack(columns), bands


@given(st.sampled_from(PATTERNS), st.integers(5, 130), st.booleans(), st.booleans())
def test_waves_are_orthonormal_contrasts(pattern, n, linear, directional):
    waves = waves_of(
        TileSites(sites(pattern, n), np.ones(n), np.arange(n), 500, linear), directional
    )
    assert waves.shape[1] >= n - 3
    assert_allclose(waves.T @ waves, np.eye(waves.shape[1]), atol=1e-9)
    assert_allclose(waves.sum(axis=0), 0, atol=1e-9)


@given(st.sampled_from(PATTERNS), st.booleans())
def test_weighted_waves_are_constant_means_of_units_and_whiten_their_noise(pattern, directional):
    weights, unit = np.random.default_rng(0).uniform(0.01, 5, 90), np.arange(90) // 3
    waves = waves_of(TileSites(sites(pattern, 90), weights, unit, 20, True), directional)
    assert_allclose(waves.T / weights @ waves, np.eye(20), atol=1e-9)
    assert_allclose(waves.sum(axis=0), 0, atol=1e-9)
    assert_allclose(np.ptp((waves / weights[:, None]).reshape(30, 3, 20), axis=1), 0, atol=1e-9)


@given(st.sampled_from(PATTERNS), st.integers(10, 9000))
def test_each_level_is_disjoint_and_the_last_is_one_tile(pattern, n):
    tiles = make_tiles(sites(pattern, n))
    levels = [[t.rows for t in tiles if t.level == level] for level in range(tiles[-1].level + 1)]
    assert sorted(np.concatenate(levels[0])) == list(range(n))
    assert all(len(np.unique(np.concatenate(rows))) == sum(map(len, rows)) for rows in levels)
    assert len(levels[-1]) == 1


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    ("length", "nu", "ratio", "pilot", "tolerance"),
    [
        (0.1, 0.3, 1, None, 1e-5),
        (1e-3, 0.5, 1, None, 1e-4),
        (5.0, 1.5, 1, None, 1e-4),
        (0.2, 4.0, 1, None, 1e-4),
        (0.2, 1.5, 1.8, 1, 1e-2),
        (0.2, 0.5, 8, 6, 1e-3),
    ],
)
def test_expectation_is_the_dense_quadratic_form(pattern, length, nu, ratio, pilot, tolerance):
    points = sites(pattern, 400)
    ordinates = reduce_to_bands(points, points[:, :1], pilot and to_vector(pilot, 30))
    totals = np.zeros(len(ordinates.count))
    for probe in ordinates.dependence.probes.values():
        matrix = reference.covariance(probe.points, probe.points, 2, length, nu, ratio, 30)
        np.add.at(totals, probe.bands, np.diag(probe.waves.T @ matrix @ probe.waves) + 1e-3)
    theta = np.array([2, length, nu, *to_vector(ratio, 30), 1e-3])
    assert_allclose(ordinates.bands.expected(theta), totals / ordinates.count, tolerance, atol=1e-6)


def test_bands_hold_the_squared_projections_and_their_dependence():
    points = sites("clustered", 900)
    y = np.random.default_rng(1).normal(size=900)
    ordinates = reduce_to_bands(points, y[:, None])
    waves, bands = all_waves(ordinates, points)
    assert_allclose(ordinates.gram[:, 0, 0], np.bincount(bands, (y @ waves) ** 2))

    squares = (
        2 * (waves.T @ (reference.covariance(points, points) + 0.3 * np.eye(900)) @ waves) ** 2
    )
    np.fill_diagonal(squares, 0)
    weights = np.random.default_rng(2).random((len(ordinates.count), 3))
    found = ordinates.dependence.excess(MaternKernel(np.array([1, 0.2, 1.5, 0, 0, 0.3])), weights)
    assert_allclose(found, weights[bands].T @ squares @ weights[bands], rtol=0.02)


def test_sampled_pairs_estimate_the_sum_over_all_pairs(monkeypatch):
    points, theta = sites("uniform", 7000), np.array([1, 0.2, 1.5, 0, 0, 0.01])

    def inflation():
        ordinates = reduce_to_bands(points, points[:, :1])
        expected = ordinates.bands.expected(theta)
        share = 1 - theta[-1] / expected
        excess = ordinates.dependence.excess(MaternKernel(theta), (share / expected)[:, None])
        return 1 + excess[0, 0] / (2 * ordinates.count @ share**2)

    sampled = inflation()
    monkeypatch.setattr(dependence, "_PROBES_PER_LEVEL", 1000)
    monkeypatch.setattr(dependence, "_NEAREST", 1000)
    assert sampled > 1.05
    assert sampled == pytest.approx(inflation(), rel=0.03)


@given(st.integers(1, 50), st.integers(0, 99), st.sampled_from([1e-150, 1.0, 1e150]))
def test_the_blocks_eigenvectors_are_those_of_lapack(size, seed, unit):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(6, size, size))
    roots[0], roots[1], roots[2, :, 2:] = 0, np.eye(size), 0  # repeated eigenvalues
    matrices = roots @ roots.mT - rng.random((6, 1, 1))
    blocks = np.sort(rng.integers(3, size=(6, size)))
    values, vectors = block_eigh(unit * matrices, blocks)
    within = matrices * (blocks[:, None] == blocks[..., None])
    by_lapack = [block_eigh(matrices[[m]], blocks[[m]])[0][0] for m in range(6)]
    assert_allclose(values / unit, by_lapack, atol=1e-11)
    assert_allclose(vectors.mT * values[:, None] / unit @ vectors, within, atol=1e-11)
    assert_allclose(vectors @ vectors.mT - np.eye(size), 0, atol=1e-13)


@given(st.sampled_from(PATTERNS), st.integers(5, 400), st.integers(2, 9))
def test_split_halves_each_cell_at_the_median_of_its_longest_side(pattern, n, parts):
    points, parts = np.unique(sites(pattern, n), axis=0), min(parts, max(n // 8, 1))
    keys = position_keys(points)

    def by_sorting(rows, parts):
        if parts == 1:
            return [rows]
        axis = np.argmax(np.ptp(keys[rows], axis=0) * [1, 1 - 1e-6])
        rows = rows[np.lexsort([rows, keys[rows, axis]])]
        middle = len(rows) * (parts // 2) // parts
        return by_sorting(rows[:middle], parts // 2) + by_sorting(rows[middle:], -(-parts // 2))

    expected = by_sorting(np.arange(len(points)), parts)
    assert [list(rows) for rows in split(points, parts)] == [list(rows) for rows in expected]


@pytest.mark.parametrize("pattern", ["uniform", "repeated"])
def test_the_small_tiles_of_many_sites_have_exact_expectations(pattern, monkeypatch):
    monkeypatch.setattr(partition, "_MANY_SITES", 4000)
    monkeypatch.setattr(dependence, "_PROBES_PER_LEVEL", 1000)
    points = sites(pattern, 4200)
    ordinates = reduce_to_bands(points, points[:, :1])
    probes, totals = ordinates.dependence.probes.values(), np.zeros(len(ordinates.count))
    assert {len(probe.rows) for probe in probes if probe.level == 0} == {47, 48}
    for probe in probes:
        matrix = reference.covariance(probe.points, probe.points, 2, 0.05, 1.0)
        np.add.at(totals, probe.bands, np.diag(probe.waves.T @ matrix @ probe.waves) + 1e-3)
    expected = ordinates.bands.expected(np.array([2, 0.05, 1.0, 0, 0, 1e-3]))
    assert_allclose(expected, totals / ordinates.count, 1e-4)
