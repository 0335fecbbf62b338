"""Scoring predictions at held-out plots, for a validation and for the choice of a model."""
