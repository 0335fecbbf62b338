"""Estimates of a job's time and memory."""
