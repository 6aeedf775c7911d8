"""sample() with a smooth and groups, against NUTS on the dense model with the same priors.

The dense model of a family samples the field at every site, and so has its range fixed.
"""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.models.base import form_of
from bayesspec.models.field.inputs import Inputs
from examples.support import terms
from examples.support.report import options, publish

RANGE, AT = 0.2, np.array([-1.5, -0.5, 0.5, 1.5])


def correlation(lags, length):
    """Matérn's, for nu = 1.5."""
    scaled = np.sqrt(6) * lags / length
    return (1 + scaled) * pt.exp(-scaled)


def dense_draws(model, family, draws):
    """Of the parameters by name, and of all the coefficients."""
    problem = form_of(model).problem
    o, mean, names = (
        problem.observations,
        problem.mean,
        problem.mean.scale_names(problem.observations),
    )
    x, lags, n = mean.matrix(o.x, Inputs.of(o)), cdist(o.points, o.points), len(o.y)
    with pm.Model() as dense:
        named = {
            name: problem.priors.priors.variable(name)
            for name in ("sill", "range", "nugget", *names)
        }
        sds = [np.full(mean.width, 100.0 if family == "gaussian" else 5.0)]
        sds[0][0] = 100.0
        sds += [named[name] * np.ones(b.size) for name, b in zip(names, mean.blocks, strict=True)]
        sds = pm.Deterministic("sds", pt.concatenate(sds))
        if family == "gaussian":
            field = named["sill"] * correlation(lags, named["range"]) + named["nugget"] * np.eye(n)
            pm.MvNormal("y", np.zeros(n), field + (x * sds**2) @ x.T, observed=o.y)
        else:
            values, vectors = np.linalg.eigh(correlation(lags, RANGE).eval())
            root = pt.sqrt(named["sill"] * values.clip(0) + named["nugget"])
            fixed = pm.Normal("fixed", 0, sds[: mean.width])
            others = sds[mean.width :] * pm.Normal("u", shape=mean.size - mean.width)
            b = pm.Deterministic("b", pt.concatenate([fixed, others]))
            eta = x @ b + vectors @ (root * pm.Normal("f", shape=n))
            if family == "poisson":
                pm.Poisson("y", pt.exp(eta), observed=o.y)
            else:
                pm.Bernoulli("y", logit_p=eta, observed=o.y)
    compiled, accept = nutpie.compile_pymc_model(dense), 0.8 if family == "gaussian" else 0.95
    found = nutpie.sample(
        compiled, draws=draws, tune=300, chains=2, seed=1, target_accept=accept, progress_bar=False
    ).posterior
    found = {k: np.concatenate(v.to_numpy()) for k, v in found.data_vars.items()}
    if family == "gaussian":
        found["b"] = gaussian_coefficients(found, x, o.y, lags)
    return {name: found[name] for name in named if name in found}, found["b"]


def gaussian_coefficients(draws, x, y, lags):
    rng, found = np.random.default_rng(0), []
    for sill, length, nugget, sds in zip(
        *map(draws.get, ("sill", "range", "nugget", "sds")), strict=True
    ):
        scaled = np.sqrt(6) * lags / length
        solved = np.linalg.solve(sill * (1 + scaled) * np.exp(-scaled) + nugget * np.eye(len(y)), x)
        covariance = np.linalg.inv(x.T @ solved + np.diag(sds**-2))
        found.append(
            rng.multivariate_normal(covariance @ solved.T @ y, covariance, method="cholesky")
        )
    return np.array(found)


def compared(case, family, table, draws):
    priors = {} if family == "gaussian" else {"range": RANGE}
    given = {"likelihood": "exact"} if "exact" in case else {}
    model = bs.MaternField(
        table,
        terms.FORMULA,
        terms.XY,
        covariance=bs.Matern(1.5),
        family=family,
        priors=priors,
        **given,
    )
    fit, problem = model.sample(seed=1, progressbar=False), form_of(model).problem
    dense, b = dense_draws(model, family, draws if family == "gaussian" else 4 * draws)
    o, mean = problem.observations, problem.mean
    dense |= dict(
        zip([f"beta[{n}]" for n in o.design.names], (b @ mean.reported(o)).T, strict=True)
    )

    def columns(a):
        rows = pd.DataFrame({"a": a, "b": 0.0})
        return mean.matrix(
            o.design.matrix(rows), Inputs(np.zeros((len(a), 2)), z=o.design.code(rows))
        )

    curve = (columns(AT) - columns(table["a"].to_numpy()).mean(axis=0)) @ b.T
    dense |= {f"s({a})": own for a, own in zip(AT, curve, strict=True)}
    effect = (
        fit.effect("a", AT)
        .to_dataframe()
        .rename(index="s({})".format, columns={"mean": "estimate"})
    )
    ours, dense = pd.concat([fit.summary(), effect]), pd.DataFrame(dense)
    gaps = pd.DataFrame(
        {"mean": (ours["estimate"] - dense.mean()) / dense.std(), "sd": ours["sd"] / dense.std()}
    ).dropna()
    print(case, gaps.round(2).T.to_string(), sep="\n", flush=True)
    kinds = {"sds": "sd", "coefficients and curve": "beta|s\\(", "field": "sill|range|nugget"}
    for kind, pattern in kinds.items():
        own = gaps[gaps.index.str.match(pattern)]
        ratios = f"{own['sd'].min():.2f} to {own['sd'].max():.2f}"
        yield {
            "data": case,
            "of": kind,
            "largest difference of means": own["mean"].abs().max(),
            "ratio of sds": ratios,
        }


def cases():
    for number, family in enumerate(("gaussian", "bernoulli", "poisson")):
        yield family, family, terms.survey(np.random.default_rng(number), family)
    yield 'gaussian, likelihood="exact"', "gaussian", terms.survey(np.random.default_rng(0))
    rng = np.random.default_rng(3)
    table = terms.survey(rng, rows=200, levels=(1, 12)).assign(g=np.arange(200))
    table["v"] += 0.5 * rng.normal(size=200)
    again = table[:100].assign(v=lambda t: t["v"] + 0.5 * rng.normal(size=100))
    table.loc[:99, "v"] += 0.5 * rng.normal(size=100)
    table.loc[100:, "v"] += 0.5 * rng.normal(size=100)
    yield "gaussian, a group for each site", "gaussian", pd.concat([table, again])


if __name__ == "__main__":
    draws = options(__doc__, draws=1000).draws
    publish("term posterior", [row for case in cases() for row in compared(*case, draws)], 2)
