"""Priors, the mode, calibration and NUTS, for every model."""
