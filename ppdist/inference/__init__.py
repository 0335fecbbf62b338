"""From a model and its plots to draws of the posterior. Start at `registry.py`, which chooses the parts."""
