"""`StationPanel`: a monitoring network over time."""
