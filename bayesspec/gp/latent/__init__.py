"""A Gaussian field that is seen through a family.

Expectation propagation (EP) gives the posterior of the field and the gradient of the log marginal
likelihood, but each run is too slow for a sampler. So the sampler sees an emulator of that
likelihood. Read `propagation`, then `emulator`, then `emulation`.
"""
