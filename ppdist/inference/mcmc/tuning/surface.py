"""Tuning independence Metropolis-Hastings from the surface of a Laplace fit, for a position that comes in blocks."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ppdist.inference.laplace.design import Design, typical_evaluations
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.mcmc.sampler import PositionSampler
from ppdist.inference.mcmc.tuning.tuner import ChainCost, DesignTuner, Tuned, dispersed_start
from ppdist.inference.mixture import Mixture, fit_mixture
from ppdist.inference.modes import Mode
from ppdist.inference.stages import Stages
from ppdist.inference.streams import Purpose, generator

# These are round numbers, which trade the share of accepted moves against safety in the tails.
_FITTED_DRAWS = 1500  # from the surface, to which the mixtures are fitted
_DEFENSIVE_SHARE = 0.12  # of a lone block's proposal, which goes to a wide component
_RANDOM_WALK_SHARE = 0.15
_BLOCKS_PER_TRY = 3  # with more blocks than this, a step makes more than one proposal


class SurfaceTuner(DesignTuner):
    """Fits a mixture to each block of the surface. It needs no evaluations beyond those of the design.

    With several blocks of a Gaussian model, that gives more effective draws per second than `ImportanceTuner`, which
    must cover all blocks at once. For a small model of presence the two are about level, and stored fits need this one.
    `benchmarks.variants` compares them on both.
    """

    def tune_from(self, design: Design, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        surface = design.approximation
        assert isinstance(surface, Surface), "a marginal with blocks gets a surface"
        mixtures = _block_mixtures(surface, seed)
        transform = surface.transform
        modes = surface.modes
        for _ in range(self.target.leading_scores):
            mixtures = [Mixture.single(np.zeros(1), np.eye(1), freedom=6.0), *mixtures]
            transform = block_diag(1.0, transform)
            modes = [_with_leading_score(mode) for mode in modes]
        target = self.target.tabulated(lambda rng: transform @ np.concatenate([each.draw(rng) for each in mixtures]))
        sampler = IndependenceMetropolis(target, mixtures, transform, _RANDOM_WALK_SHARE, _tries(len(mixtures)))
        return Tuned(sampler, partial(dispersed_start, modes, len(mixtures), seed), design.evaluations)

    def cost(self) -> ChainCost:
        marginal = self.target.marginal
        tries = _tries(len(marginal.blocks or ()) + self.target.leading_scores)
        return ChainCost(typical_evaluations(marginal), IndependenceMetropolis.burn_in, tries)


def _block_mixtures(surface: Surface, seed: int) -> list[Mixture]:
    """Fit a mixture to each block's draws, and add wide tails to it."""
    rng = generator(seed, Purpose.EXPLORE)
    draws = np.transpose([surface.draw(rng) for _ in range(_FITTED_DRAWS)])
    positions = np.linalg.solve(surface.transform, draws).T
    if not positions.size:
        return []
    mixtures = []
    for block in surface.blocks:
        points = positions[:, block]
        wide = Mixture.single(points.mean(axis=0), np.atleast_2d(2 * np.cov(points.T)), freedom=4.0)
        fitted = fit_mixture(points, np.ones(len(points)), components=4, freedom=15.0)
        mixtures.append(fitted.blend(wide, _DEFENSIVE_SHARE / len(surface.blocks) ** 0.5))
    return mixtures


def _with_leading_score(mode: Mode) -> Mode:
    return replace(mode, position=np.append(0, mode.position), covariance=block_diag(1, mode.covariance))


def _tries(blocks: int) -> int:
    return math.ceil(blocks / _BLOCKS_PER_TRY)
