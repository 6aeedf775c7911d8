"""Data to nearly independent ordinates."""
