"""Maps as Zarr stores and as Cloud-Optimized GeoTIFFs."""
