"""Coefficients that take a random walk over the steps of a dynamic model.

A slope turns around its covariate's mean. Around zero, each of its steps would also move the level of the whole map.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.coefficient_names import coefficients_named
from ppdist.model.naming import INTERCEPT, indexed
from ppdist.model.terms.design import Design

_WALK_LIMIT = 12  # a round number; each walk adds a variance that MCMC must explore


@dataclass(frozen=True)
class Evolution:
    """The random walks of a model. By default there is none."""

    names: tuple[str, ...] = ()  # what evolves: as the user names it, and after `fitted_to` as coefficients
    # The rest is filled in once the plots are known.
    directions: tuple[tuple[float, ...], ...] = ()  # (walks, coefficients): how one unit of each walk changes β
    mean_squares: tuple[float, ...] = ()  # the mean square at the plots of what that unit adds to the predictor

    def fitted_to(self, design: Design, matrix: Array) -> "Evolution":
        """Fill in what follows from the design, and from its matrix at the plots."""
        coefficients = design.coefficients
        if self.names == ("all",) and "all" not in coefficients:
            names = tuple(design.default_priors)
        else:
            names = coefficients_named(self.names, [design], "evolve")
        if len(names) > _WALK_LIMIT:
            raise InputError(f"{len(names)} coefficients would evolve, and the limit is {_WALK_LIMIT}.")
        directions = np.eye(len(coefficients))[[coefficients.index(name) for name in names]]
        if INTERCEPT in coefficients:
            intercept = coefficients.index(INTERCEPT)
            centring = -directions @ matrix.mean(axis=0)
            directions[:, intercept] = np.where(directions[:, intercept], 1.0, centring)
        mean_squares = np.square(matrix @ directions.T).mean(axis=0)
        return Evolution(names, tuple(map(tuple, directions.tolist())), tuple(mean_squares.tolist()))

    @property
    def drifts(self) -> list[str]:
        """The name of each walk's variance per step, such as `drift[elev]`."""
        return [indexed("drift", name) for name in self.names]
