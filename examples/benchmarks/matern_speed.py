"""MaternField against GPBoost and PyMC's HSGP, and its own growth with the data.

Every timing follows a small warm-up fit in the same process, so none includes compilation.
--parts hsgp is the comparison with HSGP.
"""

import time

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.gp.tiles import likelihood
from bayesspec.models import base
from bayesspec.models.field import likelihood as field_likelihood
from examples.support.fields import large_field
from examples.support.peers import GPBoost
from examples.support.report import clocked, in_new_process, options, publish, timed

COVARIANCES = {"Matern()": bs.Matern(), '"auto"': "auto"}
WARM_UP = 25_000  # sites, which are enough to take every path that more take


def posterior(data, name="Matern()"):
    model = bs.MaternField(data, "z", ("x", "y"), covariance=COVARIANCES[name])
    return model.sample(seed=1, progressbar=False)


def warm_up(data, name="Matern()"):
    posterior(data[:WARM_UP], name).predict(data[:10], progressbar=False)


def quality(fit):
    table, divergences = fit.summary(), int(fit.idata.sample_stats["diverging"].sum())
    return (
        f"ESS >= {table.ess.min():.0f}, R-hat <= {table.r_hat.max():.3f}, {divergences} divergences"
    )


def least_work(data):
    """One sort and one pass."""
    return data.to_numpy()[np.argsort(data["x"].to_numpy())].sum()


def timed_by_stage(name, data):
    stages = {}
    with (
        clocked(bs.MaternField, "__init__", stages, "reading"),
        clocked(likelihood, "reduce_to_bands", stages, "tiles"),
        clocked(field_likelihood, "find_optimum", stages, "mode and calibration"),
        clocked(base, "sample_posterior", stages, "NUTS"),
    ):
        fit, seconds = timed(posterior, data, name)
    stages["the rest"] = seconds - sum(stages.values())
    return fit, seconds, stages


def run_ours(name, data, grid):
    """GPBoost's minutes average over the machine's changes of speed, and a few seconds do not.
    So a fit that is compared with its own is the middle one of three."""
    warm_up(data, name)
    runs = [timed_by_stage(name, data) for _ in range(1 if grid is None else 3)]
    fit, fitting, stages = sorted(runs, key=lambda run: run[1])[len(runs) // 2]
    stages["a sort and a pass"] = timed(least_work, data)[1]
    kriging = None if grid is None else timed(fit.predict, grid, progressbar=False)[1]
    return fitting, kriging, quality(fit), stages


def against_gpboost(n, larger):
    data, grid = large_field(n, seed=1), bs.target_grid((10 * n) ** -0.5, (0, 0, 1, 1))
    runs = {(name, n): in_new_process(run_ours, name, data, grid) for name in COVARIANCES}
    GPBoost(data[:1000], "z", ("x", "y"))
    peer, peer_fitting = timed(GPBoost, data, "z", ("x", "y"))
    peer_kriging = timed(
        peer.predict,
        pd.MultiIndex.from_product([grid["y"].to_index(), grid["x"].to_index()]).to_frame(),
    )[1]
    rows = [
        {
            "covariance": name,
            "sample(), s": fitting,
            "GPBoost's fit / ours": peer_fitting / fitting,
            "predict(), s": kriging,
            "GPBoost's / ours": peer_kriging / kriging,
            "sampler": checks,
        }
        for (name, _), ((fitting, kriging, checks, _), _) in runs.items()
    ]
    publish("speed against GPBoost", rows, 1)

    for size in larger:
        data = large_field(size, seed=1)
        for name in COVARIANCES if size <= 10 * n else ["Matern()"]:
            runs[name, size] = in_new_process(run_ours, name, data, None)
    by_size, by_stage = [], []
    for (name, size), ((seconds, _, checks, stages), peak) in runs.items():
        row = {"covariance": name, "sites": f"{size:,}"}
        by_stage.append(row | stages)
        if size > n:
            row |= {"sample(), s": seconds, "GPBoost / ours": peer_fitting / seconds}
            tenth = runs.get((name, size // 10))
            row["over a tenth of the sites"] = tenth and seconds / tenth[0][0]
            by_size.append(row | {"peak GB": peak, "sampler": checks})
    publish("speed by size", by_size, 1)
    publish("speed by stage", by_stage, 2)


def against_hsgp(cap):
    """A long range suits HSGP: 30 by 30 basis functions are then enough."""
    import arviz as az
    import nutpie
    import pymc as pm

    data = large_field(10_000, seed=1, length=0.2)
    warm_up(data)
    fit, seconds = timed(posterior, data)
    ours = fit.summary()["ess"].min() / seconds
    print(f"sample(): {seconds:.1f} s ({quality(fit)}), {ours:.0f} ESS/s", flush=True)
    with pm.Model() as model:
        sd, length = pm.LogNormal("sd", 0, 0.75), pm.LogNormal("ls", np.log(0.1), 1.5)
        cov = sd**2 * pm.gp.cov.Matern32(2, ls=length)
        field = pm.gp.HSGP(m=[30, 30], c=1.5, cov_func=cov).prior("f", data[["x", "y"]].to_numpy())
        noise = pm.HalfNormal("noise", 1)
        pm.Normal("z", pm.Normal("mean", 0, 2) + field, noise, observed=data["z"])
    compiled = nutpie.compile_pymc_model(model, var_names=["sd", "ls", "noise"])
    began = time.perf_counter()
    sampler = nutpie.sample(
        compiled, chains=2, tune=400, seed=1, blocking=False, progress_bar=False
    )
    try:
        trace = sampler.wait(timeout=cap)
    except TimeoutError:
        trace = sampler.abort()
    seconds = time.perf_counter() - began
    kept = trace.posterior["ls"].dropna("draw").sizes["draw"] if "posterior" in trace else 0
    if kept >= 20:
        draws = [trace.posterior[name].to_numpy()[:, :kept] for name in ("sd", "ls", "noise")]
        ess, basis = min(float(az.ess(values)) for values in draws), "least ESS"
    else:
        ess = int(trace.warmup_sample_stats["n_steps"].to_numpy().astype(bool).sum()) + 2 * kept
        basis = "still warming up; counting every iteration as one effective draw"
    print(f"HSGP: {ess:.0f} in {seconds:.0f} s ({basis}), 1/{ours * seconds / ess:.0f} of our rate")


if __name__ == "__main__":
    args = options(__doc__, parts=["gpboost"], n=100_000, larger=[1_000_000, 10_000_000], cap=120)
    if "gpboost" in args.parts:
        against_gpboost(args.n, args.larger)
    if "hsgp" in args.parts:
        against_hsgp(args.cap)
