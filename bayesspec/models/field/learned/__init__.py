"""The learned mean: the effect of covariates, with curves and interactions that nobody chose."""
