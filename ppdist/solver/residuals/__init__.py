"""Whitening the plots with the covariance of what the knots miss."""
