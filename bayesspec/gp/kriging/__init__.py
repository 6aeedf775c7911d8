"""Kriging, generalised least squares and simulation under a fitted covariance."""
