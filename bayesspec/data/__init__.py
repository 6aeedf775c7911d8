"""User input to checked arrays."""
