"""Scattered data reduced to bands of ordinates, and the Whittle likelihood on them."""
