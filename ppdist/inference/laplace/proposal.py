"""A Laplace fit as the whole tuning of a chain."""

import numpy as np
from scipy.linalg import block_diag

from ppdist.inference.laplace.surface import Surface
from ppdist.inference.mcmc.metropolis import Proposal, tries_for_blocks
from ppdist.inference.mcmc.mixture import Mixture, fit_mixture
from ppdist.inference.streams import Purpose, generator

_FITTED_DRAWS = 1500
_DEFENCE = 0.12
_LOCAL_SHARE = 0.15


def proposal_from(surface: Surface, seed: int, *, leading_score: bool = False) -> Proposal:
    """For each block a mixture fitted to it, with wide tails added. `leading_score` puts a z-score before them."""
    rng, mixtures = generator(seed, Purpose.EXPLORE), []
    positions = np.linalg.solve(surface.stretch, np.transpose([surface.draw(rng) for _ in range(_FITTED_DRAWS)])).T
    for points in (positions[:, sheet.lattice.block] for sheet in surface.sheets if positions.size):
        spread = np.atleast_2d(2 * np.cov(points.T))
        wide = Mixture.single(points.mean(axis=0), spread, 4.0)
        fitted = fit_mixture(points, np.ones(len(points)), 4, 15.0)
        mixtures.append(fitted.blend(wide, _DEFENCE / len(surface.sheets) ** 0.5))
    stretch = surface.stretch
    if leading_score:
        mixtures, stretch = [Mixture.single(np.zeros(1), np.eye(1), 6.0), *mixtures], block_diag(1.0, stretch)
    return Proposal(mixtures, stretch, _LOCAL_SHARE, tries_for_blocks(len(mixtures)))
