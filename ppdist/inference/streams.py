"""Random numbers that depend on the seed and on what they are for, never on where or how often a task runs."""

import enum

import numpy as np


class Purpose(enum.IntEnum):
    EXPLORE = 0
    START = 1
    STEP = 2
    ANCHOR = 3
    PARAMETERS = 4
    LATENT = 5
    CHECK = 6
    PART = 7


def generator(seed: int, purpose: Purpose, *numbers: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *numbers)))
