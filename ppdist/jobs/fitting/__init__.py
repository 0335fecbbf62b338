"""The stages of a fit, as tasks that each leave a checkpoint."""
