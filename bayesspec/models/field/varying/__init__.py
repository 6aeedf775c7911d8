"""Parameters and coefficients that vary over the plane."""
