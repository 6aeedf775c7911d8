"""The windows' transform against a plain QR, and varying surfaces against GPBoost."""

import numpy as np
from scipy.linalg import qr

import bayesspec as bs
from bayesspec.runtime.threads import parallel_map
from examples.benchmarks.matern_speed import quality
from examples.support.matsuda import NAMES, SETTINGS, replicates
from examples.support.peers import GPBoost
from examples.support.report import options, timed


def windows_against_qr(table):
    """Every other window on the mesh's diagonal, corners included. Both use all the cores."""
    sites, z = table[["x", "y"]].to_numpy(), table["z"].to_numpy()
    mesh = np.repeat(np.arange(5.0, 26, 4), 2).reshape(-1, 2)
    bs.window_ordinates(sites[:500], z[:500])
    ours, fast = timed(bs.window_ordinates, sites, z, **{**SETTINGS, "mesh": mesh})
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
    each = slow / len(mesh)
    print(
        f"A window: QR {each:.2f} s, ours {whole / 121:.3f} s over all 121: {each * 121 / whole:.1f} times faster"
    )
    print(f"(On these {len(mesh)} windows alone, set-up included: {slow / fast:.1f} times faster.)")
    ratios = np.stack([ours.periodogram[:, :, 0, 0], ours.nugget_term], axis=1) / theirs
    print(f"Largest relative difference of an ordinate: {np.abs(ratios - 1).max():.1e}", flush=True)


def posterior(table):
    return bs.MaternField(table, "z", ("x", "y"), varying=NAMES).sample(seed=1, progressbar=False)


if __name__ == "__main__":
    args = options(__doc__, n=8000)
    (table,), (large,) = replicates(args.n, 1, 1, 96), replicates(10 * args.n, 1, 1, 96)
    windows_against_qr(table)
    _, peer = timed(GPBoost, table, "z", ("x", "y"), nu=None)
    print(f"GPBoost, free smoothness: {peer:.1f} s", flush=True)
    times = []
    for data in (table, large):
        bs.MaternField(data, "z", ("x", "y"), varying=NAMES).map(progressbar=False)  # compiles
        fit, seconds = timed(posterior, data)
        times.append(seconds)
        print(f"n = {len(data):,}: {seconds:.1f} s ({quality(fit)})", flush=True)
    print(
        f"{times[0] / peer:.2f} of GPBoost's time; ten times the data cost {times[1] / times[0]:.1f}x"
    )
