"""Defaults that the functions, the commands and job files share."""

METHOD = "mcmc"
CHAINS = 4
CHAIN_DRAWS = 1000  # kept in each chain
SITE_DRAWS, MAP_DRAWS = 1000, 500  # used for predictions, in total
TILE = 512
SEED = 0
FOLDS = 5

MOST_CHAINS, MOST_DRAWS = 1000, 100_000  # the second for each chain, and for a prediction
