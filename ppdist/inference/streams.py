"""Random numbers that depend on the seed and on what they are for, never on where or how often a task runs."""

import enum

import numpy as np


class Purpose(enum.IntEnum):
    """What a stream is for. The values are part of every seed, so a stored fit goes on only if they stay."""

    EXPLORE = 0  # tuning
    START = 1  # a chain's first position
    STEP = 2  # one step of one chain
    ANCHOR = 3  # the anchors of a Laplace fit
    PARAMETERS = 4  # the covariance parameters of one draw of a Laplace fit
    LATENT = 5  # the knot values and coefficients of one draw of a Laplace fit
    CHECK = 6  # a check of a Laplace fit's accuracy
    PART = 7  # the seed of a part of the model that is fitted separately


def generator(seed: int, purpose: Purpose, *numbers: int) -> np.random.Generator:
    """An independent stream for each purpose and each tuple of `numbers`, such as a chain and a step."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *numbers)))
