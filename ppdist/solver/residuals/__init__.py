"""The forms of what the knots miss, and how each whitens the plots. Start at `residual.py`."""
