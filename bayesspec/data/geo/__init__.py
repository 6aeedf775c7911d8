"""Where data lie on the Earth: reference systems, rasters, polygons and CF attributes."""
