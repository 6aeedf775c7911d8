"""A Gaussian field that is seen through a family, by expectation propagation."""
