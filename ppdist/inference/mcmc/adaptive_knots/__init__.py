"""Sampling the places of the knots (Guhaniyogi 2012, chapter 2). Start at `sampler.py`."""
