"""GPBoost's Vecchia Gaussian process, behind the same calls as a bayesspec fit, and other peers."""

import numpy as np
import xarray as xr
from scipy.stats import norm


class GPBoost:
    """Fitted on construction, with 20 neighbours. `nu=None` estimates the smoothness."""

    def __init__(self, data, value, coords, covariates=(), nu=1.5):
        import gpboost

        self.coords, self.covariates = list(coords), list(covariates)
        shape = {"cov_function": "matern", "cov_fct_shape": nu}
        if nu is None:
            shape = {"cov_function": "matern_estimate_shape"}
        self.model = gpboost.GPModel(
            gp_coords=self._points(data),
            gp_approx="vecchia",
            num_neighbors=20,
            **shape,
        )
        self.model.fit(y=data[value].to_numpy(float), X=self._design(data))

    def _points(self, data):
        return data[self.coords].to_numpy(float)

    def _design(self, data):
        return np.column_stack([np.ones(len(data)), data[self.covariates].to_numpy(float)])

    @property
    def log_likelihood(self):
        return -self.model.get_current_neg_log_likelihood()

    def predict(self, new, neighbours=None):
        if neighbours is not None:
            self.model.set_prediction_data(num_neighbors_pred=neighbours)
        found = self.model.predict(
            gp_coords_pred=self._points(new),
            X_pred=self._design(new),
            predict_var=True,
        )
        mean, sd = found["mu"], np.sqrt(found["var"])
        half = norm.ppf(0.975) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        return xr.Dataset({name: ("site", values) for name, values in columns.items()})


class GPBoostInTime(GPBoost):
    """Its Matérn in scaled space-time. Degrees become points on the globe, as in bayesspec."""

    def __init__(self, data, value, coords, time, nu=1.5):
        import gpboost

        self.coords, self.covariates, self.time = list(coords), [], time
        self.start = data[time].min()
        self.model = gpboost.GPModel(
            gp_coords=self._points(data),
            cov_function="matern_space_time",
            cov_fct_shape=nu,
            gp_approx="vecchia",
            num_neighbors=20,
        )
        self.model.fit(y=data[value].to_numpy(float), X=self._design(data))

    def _points(self, data):
        since, places = data[self.time] - self.start, super()._points(data)
        if self.coords == ["lon", "lat"]:
            lon, lat = np.radians(places.T)
            places = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.c_[since / np.timedelta64(1, "D") if since.dtype.kind == "m" else since, places]


def gstools_map(data, value, coords, new):
    """GSTools' ordinary kriging, with an exponential model of the sample variogram."""
    import gstools

    sites, values = data[list(coords)].to_numpy(float).T, data[value].to_numpy(float)
    model, values = gstools.Exponential(dim=2), values / values.std()  # or its fit may fail
    model.fit_variogram(*gstools.vario_estimate(sites, values), nugget=True)
    return gstools.krige.Ordinary(model, sites, values)(new[list(coords)].to_numpy(float).T)


def k_shape(series, count):
    """tslearn's k-Shape at its defaults, on the standardised series that it expects."""
    from tslearn.clustering import KShape

    standard = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    return KShape(count, random_state=0).fit_predict(standard[..., None])


class GPBoostFamily(GPBoost):
    """Its Vecchia-Laplace approximation, for presence or counts. `nu` 0.5 is the exponential."""

    def __init__(self, data, value, coords, family, covariates=(), nu=0.5):
        import gpboost

        self.coords, self.covariates = list(coords), list(covariates)
        self.centre, self.spread = data[self.covariates].mean(), data[self.covariates].std()
        self.model = gpboost.GPModel(
            gp_coords=self._points(data),
            likelihood={"bernoulli": "bernoulli_logit"}.get(family, family),
            cov_function="matern",
            cov_fct_shape=nu,
            gp_approx="vecchia",
            num_neighbors=20,
        )
        self.model.fit(y=data[value].to_numpy(float), X=self._design(data))

    def _design(self, data):
        return super()._design((data[self.covariates] - self.centre) / self.spread)

    def latent(self, new):
        """The mean and the sd on the link's scale."""
        found = self.model.predict(
            gp_coords_pred=self._points(new),
            X_pred=self._design(new),
            predict_var=True,
            predict_response=False,
        )
        return found["mu"], np.sqrt(found["var"])
