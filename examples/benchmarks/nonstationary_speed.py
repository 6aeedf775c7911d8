"""The windows' transform against a plain QR, and varying surfaces against GPBoost."""

import numpy as np
from scipy.linalg import qr

import bayesspec as bs
from bayesspec.runtime.threads import parallel_map
from examples.benchmarks.matern_speed import quality
from examples.support.matsuda import NAMES, SETTINGS, replicates
from examples.support.peers import GPBoost
from examples.support.report import options, publish, timed


def windows_against_qr(table):
    """Every other window on the mesh's diagonal, corners included. Both use all the cores."""
    sites, z = table[["x", "y"]].to_numpy(), table["z"].to_numpy()
    mesh = np.repeat(np.arange(5.0, 26, 4), 2).reshape(-1, 2)
    bs.window_ordinates(sites[:500], z[:500])
    ours = bs.window_ordinates(sites, z, **{**SETTINGS, "mesh": mesh})
    _, whole = timed(bs.window_ordinates, sites, z, **SETTINGS)
    angles = (sites - 5) @ ours.omega.T
    basis = np.column_stack(
        [np.ones(len(z)), np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(z), -1)]
    )

    def plain(centre):
        weights = np.exp(-((sites - centre) ** 2).sum(axis=1) / SETTINGS["bandwidth"])
        q = qr(basis * np.sqrt(weights)[:, None], mode="economic", check_finite=False)[0][:, 1:]
        both = np.array([(q.T @ (np.sqrt(weights) * z)) ** 2, weights @ q**2])
        return 400 / (4 * np.pi**2 * weights.sum()) * both.reshape(2, -1, 2).mean(axis=2)

    theirs, slow = timed(lambda: np.array(list(parallel_map(plain, mesh))))
    ratios = np.stack([ours.periodogram[:, :, 0, 0], ours.nugget_term], axis=1) / theirs
    row = {
        "a window of 121, s": whole / 121,
        "QR / ours": slow / len(mesh) / (whole / 121),
        "largest relative difference": f"{np.abs(ratios - 1).max():.0e}",
    }
    publish("windows speed", [row], 2)


def posterior(table):
    return bs.MaternField(table, "z", ("x", "y"), varying=NAMES).sample(seed=1, progressbar=False)


def surfaces_against_gpboost(tables):
    peer, rows = timed(GPBoost, tables[0], "z", ("x", "y"), nu=None)[1], []
    for data in tables:
        bs.MaternField(data, "z", ("x", "y"), varying=NAMES).map(progressbar=False)  # compiles
        fit, seconds = timed(posterior, data)
        row = {"sites": f"{len(data):,}", "sample(), s": seconds, "GPBoost / ours": peer / seconds}
        rows.append(row | {"sampler": quality(fit)})
    publish("varying speed", rows, 1)


if __name__ == "__main__":
    args = options(__doc__, parts=["surfaces", "windows"], sizes=[8000, 80_000])
    tables = [replicates(n, 1, 1, 96)[0] for n in args.sizes]
    if "surfaces" in args.parts:
        surfaces_against_gpboost(tables)
    if "windows" in args.parts:
        windows_against_qr(tables[0])
