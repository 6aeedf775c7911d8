"""Covariances: what a user asks for, their parameters and priors, and their values."""
