"""A Matérn field in space and time, where every row has its own place and time."""
