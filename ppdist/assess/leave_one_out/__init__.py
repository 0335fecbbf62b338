"""Each plot's density given all the other plots, with the knot values and coefficients integrated out."""
