"""Covariate rasters: finding their bands, and reading them on a map's grid."""
