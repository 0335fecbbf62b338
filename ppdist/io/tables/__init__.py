"""Tables of plots, sites and knots."""
