"""Whole jobs, and all use of Dask: clients, chains, tiles and resuming."""
