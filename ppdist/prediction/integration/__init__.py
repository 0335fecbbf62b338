"""The predictive distribution at a site, by integrating over the draws where composition sampling would add noise.

Given a draw, the layers at a site are normal. Over the draws, a linear predictor is therefore a mixture of normals,
and a few of its moments tell all that a map shows.

1. `conditionals.py` gives each draw's means and covariances of the layers, `from_knots.py` or `from_plots.py`.
2. `moments.py` reduces those to *moment fields*, which depend on the place and not on the covariates.
3. `lattice.py` evaluates the fields at few of a raster's pixels, and interpolates between them.
4. `moments.py` adds each site's covariates, and `outcomes.py` carries the result through the family.

`calibration.py` chooses how fine each approximation must be, and `predictor.py` puts the steps together.
"""
