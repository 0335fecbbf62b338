"""Markov chain Monte Carlo. Start at `sampler.py`, and then at `tuning/tuner.py`."""
