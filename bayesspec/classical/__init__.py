"""Published procedures that are not the maximum of a likelihood."""
