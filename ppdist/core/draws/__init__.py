"""Kernels that make, mix and summarise predictive draws."""
