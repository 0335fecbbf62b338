"""From draws of the linear predictors to the variables of a map."""
