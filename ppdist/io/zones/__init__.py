"""Masks and zones on the grid of a map."""
