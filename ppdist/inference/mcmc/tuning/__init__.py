"""The tuners of the general samplers. Start at `tuner.py`."""
