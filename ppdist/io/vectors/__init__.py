"""Points and polygons in GIS formats."""
