"""Knots whose places are sampled (Guhaniyogi 2012, chapter 2)."""
