"""What the covariates do: their curves, their importance, and their share of the variance."""
