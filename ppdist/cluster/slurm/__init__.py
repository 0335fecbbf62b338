"""A Dask cluster whose scheduler runs in this process, and whose workers run in SLURM jobs."""
