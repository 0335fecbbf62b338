"""Laplace inference: a design over the covariance parameters in place of chains. Start at `approximation.py`."""
