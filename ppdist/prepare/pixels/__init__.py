"""From rasters, bounds and masks to the pixels of a map."""
