"""Laplace inference: a design over the kernel parameters in place of chains."""
