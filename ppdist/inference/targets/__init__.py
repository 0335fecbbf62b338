"""The posterior densities that samplers and the Laplace approximation explore. Start at `target.py`."""
