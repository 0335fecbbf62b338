"""Decoders of raster formats."""
