"""Priors as users write them, and their defaults."""
