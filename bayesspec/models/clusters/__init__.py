"""`SeriesClusters`: many series, grouped by their spectra."""
