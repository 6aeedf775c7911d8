"""Several variables, by a linear model of coregionalisation."""
