"""Delta families: presence and positive amounts, as two independent fits of the field model.

    P(y > 0) = expit(eta_1),   E(y | y > 0) = exposure exp(eta_2),   E(y) = their product

Each latent value eta has the formula's terms and a field of its own.
"""
