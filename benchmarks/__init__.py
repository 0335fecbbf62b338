"""Long studies. Run each from the repository's root, as in `python -m benchmarks.fit_speed`."""
