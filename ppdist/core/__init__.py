"""Numba kernels and linear algebra: arrays in, arrays out."""
