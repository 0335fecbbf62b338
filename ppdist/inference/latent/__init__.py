"""The families that are not Gaussian, whose β and knot values cannot be integrated out exactly. See `target.py`."""
