"""Dense and sparse linear algebra that runs without the GIL."""
