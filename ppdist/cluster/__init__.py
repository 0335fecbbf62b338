"""All use of Dask: clients, launchers, checks of workers, and running tasks."""
