"""Ordinates and PyTensor parameters to a log-probability."""
