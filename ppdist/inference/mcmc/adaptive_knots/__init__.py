"""Sampling the places of the knots."""
