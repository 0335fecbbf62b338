"""Composition sampling and reducers for a block of sites."""
