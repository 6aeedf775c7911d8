"""A local scale, skew and heavy tails for the errors of kriging."""
