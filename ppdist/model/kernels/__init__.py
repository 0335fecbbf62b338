"""Correlation functions over space and time."""
