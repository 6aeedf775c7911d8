"""Fits, with their storage, checks and plots."""
