"""Held-out scores of the default MaternField on real data, beside GPBoost's."""

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support import datasets
from examples.support.peers import GPBoost
from examples.support.report import options, show

PEER_NU = {"lucas": 0.5, "tokyo": None}

if __name__ == "__main__":
    args = options(__doc__, data=True, sets=["lucas", "tokyo", "argo", "meuse"])
    rows = []
    for name in args.sets:
        table, value, coords, covariates = getattr(datasets, name)(args.data)
        train, test = datasets.every_tenth(table)
        model = bs.MaternField(train, value, coords, covariates=covariates)
        fits = {"bayesspec": model.sample(seed=1, progressbar=False)}
        print(fits["bayesspec"], fits["bayesspec"].check(), sep="\n", end="\n\n")
        if name in PEER_NU:
            fits["GPBoost"] = GPBoost(train, value, coords, covariates, PEER_NU[name])
        for label, fit in fits.items():
            rows.append({"data": name, "fit": label, **scores(fit.predict(test), test[value])})
    show(rows, digits=4)
