"""Posterior predictive checks of a fit and of what is predicted from it."""
