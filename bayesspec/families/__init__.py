"""How an observation is distributed, given the latent field at its site."""
