"""MaternField against GPBoost and PyMC's HSGP, and its own growth with the data.

Every timing follows a small warm-up fit in the same process, so none includes compilation.
"""

import time

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.fields import large_field
from examples.support.peers import GPBoost
from examples.support.report import in_new_process, options, publish, timed

COVARIANCES = {"Matern()": bs.Matern(), '"auto"': "auto"}


def posterior(data, name="Matern()"):
    model = bs.MaternField(data, "z", ("x", "y"), covariance=COVARIANCES[name])
    return model.sample(seed=1, progressbar=False)


def warm_up(data, name="Matern()"):
    posterior(data[:3000], name).predict(data[:10], progressbar=False)


def quality(fit):
    table, divergences = fit.summary(), int(fit.idata.sample_stats["diverging"].sum())
    return (
        f"ESS >= {table.ess.min():.0f}, R-hat <= {table.r_hat.max():.3f}, {divergences} divergences"
    )


def run_ours(name, data, targets):
    warm_up(data, name)
    fit, fitting = timed(posterior, data, name)
    kriging = timed(fit.predict, targets, progressbar=False)[1] if len(targets) else 0
    return fitting, kriging, quality(fit)


def against_gpboost(n):
    data = large_field(n, seed=1)
    targets = pd.DataFrame(np.random.default_rng(2).random((10 * n, 2)), columns=["x", "y"])
    ours = {name: in_new_process(run_ours, name, data, targets)[0] for name in COVARIANCES}
    GPBoost(data[:1000], "z", ("x", "y"))
    peer, peer_fitting = timed(GPBoost, data, "z", ("x", "y"))
    peer_kriging = timed(peer.predict, targets)[1]
    for name, (fitting, kriging, checks) in ours.items():
        yield {
            "covariance": name,
            "sample(), s": fitting,
            "GPBoost's fit / ours": peer_fitting / fitting,
            "predict(), s": kriging,
            "GPBoost's / ours": peer_kriging / kriging,
            "sampler": checks,
        }


def scaling(sizes):
    fields = [large_field(n, seed=1) for n in sizes]
    for name in COVARIANCES:
        first = None
        for data in fields:
            (seconds, _, checks), peak = in_new_process(run_ours, name, data, [])
            first = first or seconds
            row = {"covariance": name, "sites": f"{len(data):,}", "sample(), s": seconds}
            yield row | {"growth": seconds / first, "GB": peak, "sampler": checks}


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
    args = options(
        __doc__,
        parts=["gpboost", "scaling", "hsgp"],
        n=100_000,
        sizes=[100_000, 1_000_000],
        cap=120,
    )
    if "scaling" in args.parts:
        publish("speed by size", list(scaling(args.sizes)), 1)
    if "gpboost" in args.parts:
        publish("speed against GPBoost", list(against_gpboost(args.n)), 1)
    if "hsgp" in args.parts:
        against_hsgp(args.cap)
