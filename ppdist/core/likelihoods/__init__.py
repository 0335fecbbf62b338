"""Log likelihoods and their derivatives by the linear predictors."""
