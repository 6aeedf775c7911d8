"""Kriging, simulation and forecasting."""
