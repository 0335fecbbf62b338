"""Shortcuts that interpolate the kriging formulas, and check themselves against them."""
