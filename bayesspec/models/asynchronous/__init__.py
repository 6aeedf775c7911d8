"""`AsyncRegression`: two series read at different instants."""
