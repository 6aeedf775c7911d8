"""`MaternField`: a Gaussian field at scattered sites."""
