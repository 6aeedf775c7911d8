"""Gaussian-field machinery that several models share."""
