"""Outcomes whose covariance changes across the map (Guhaniyogi 2012, chapter 3)."""
