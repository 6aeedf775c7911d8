"""A Gaussian field that is seen through a family.

Expectation propagation (EP) gives the posterior of the field, and the evidence with its gradient.
Each run is too slow for a sampler, which therefore sees an emulator of the evidence. Read
`propagation` and `emulator`. Then `search` finds the mode, and `design` the shape about it.
"""
