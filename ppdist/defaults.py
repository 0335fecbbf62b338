"""Defaults and limits that the functions, the commands and job files share. The counts are round numbers."""

from ppdist.unset import Unset

METHOD = Unset("mcmc")
CHAINS = 4  # several, so that R-hat can compare them
CHAIN_DRAWS = 1000  # kept in each chain, after warm-up
SITE_DRAWS = 1000  # used to predict at a table's sites, over all chains
MAP_DRAWS = 500  # used for a map or a total
TILE = 512  # pixels along the side of a square that is read and stored at a time; larger ones need more memory
SEED = 0
FOLDS = 5  # of cross-validation; each costs one more fit

# These limits catch a slip of the keyboard before it fills the memory.
MOST_CHAINS = 1000
MOST_DRAWS = 100_000  # in each chain, and in one prediction
