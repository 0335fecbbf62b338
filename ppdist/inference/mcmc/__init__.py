"""Markov chain Monte Carlo: samplers and their tuning."""
