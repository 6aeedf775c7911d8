"""The model behind `MaternField` and `LatticeField`.

    y_i ~ observation(eta_i),   eta = X beta + Z b + f(inputs),   f ~ GP(0, covariance)

A `Problem` holds one choice of each factor: `inputs`, `mean`, `covariance`, and the observation
model, which is `gaussian` or a `family`. One `form` fits any of them, and one `fit` predicts.
"""
