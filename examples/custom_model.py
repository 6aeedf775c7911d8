"""The tile likelihood in your own PyMC model: three surveys share a range, but not a nugget."""

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import bayesspec as bs

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    surveys = []
    for true_nugget in (0.02, 0.1, 0.5):
        sites = rng.random((1500, 2))
        values = bs.simulate(sites, range=0.1, nu=1.5, nugget=true_nugget, seed=rng)
        surveys.append(bs.tile_ordinates(sites, values))

    with pm.Model() as model:
        sill = pm.LogNormal("sill", 0, 1)
        length = pm.LogNormal("range", np.log(0.2), 1)
        nugget = pm.LogNormal("nugget", np.log(0.1), 2, shape=3)
        for i, ordinates in enumerate(surveys):
            loglik = bs.tile_loglik(ordinates, sill=sill, range=length, nu=1.5, nugget=nugget[i])
            pm.Potential(f"survey_{i}", loglik)

    idata = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=1, progress_bar=False)
    print(az.summary(idata, var_names=["sill", "range", "nugget"]))
