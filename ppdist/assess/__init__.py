"""Scores of predictions, and criteria for comparing models."""
