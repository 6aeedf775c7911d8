"""Covariance functions: formulas only."""
