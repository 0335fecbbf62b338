"""Distributions that are known by their cumulants, and their integrals through a link or a family's noise."""
