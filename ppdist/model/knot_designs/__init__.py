"""Where the knots go. Points are (axes, n) arrays in the embedding space, and no design depends on the fit's seed."""
