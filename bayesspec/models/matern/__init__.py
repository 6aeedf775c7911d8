"""`MaternField`: the field model at scattered sites, and its likelihoods for a user's own model."""
