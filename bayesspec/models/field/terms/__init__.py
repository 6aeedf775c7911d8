"""Terms of the mean that have a Gaussian prior: their columns, and the likelihood of their sds."""
