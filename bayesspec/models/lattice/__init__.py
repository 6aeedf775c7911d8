"""`LatticeField`: a stationary field on a grid with gaps."""
