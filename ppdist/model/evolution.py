"""Coefficients that take a random walk over the steps of a dynamic model.

A slope turns around its covariate's mean. Around zero, each of its steps would also move the level of the whole map.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.formula.design import Design
from ppdist.model.loading import INTERCEPT, coefficients_named
from ppdist.model.naming import indexed

_LIMIT = 12


@dataclass(frozen=True)
class Evolution:
    names: tuple[str, ...] = ()  # as the user names them, and then as coefficients
    # Once the plots are known: for each, how one unit of its walk changes β, and its mean square at the plots.
    directions: tuple[tuple[float, ...], ...] = ()
    mean_squares: tuple[float, ...] = ()

    def fitted_to(self, design: Design, matrix: Array) -> "Evolution":
        known = design.coefficients
        everything = self.names == ("all",) and "all" not in known
        found = (
            known if everything else [each for n in self.names for each in coefficients_named(n, [design], "evolve")]
        )
        if len(names := tuple(dict.fromkeys(found))) > _LIMIT:
            raise InputError(f"{len(names)} coefficients would evolve, and the limit is {_LIMIT}.")
        directions = np.eye(len(known))[[known.index(name) for name in names]]
        if INTERCEPT in known:
            level = known.index(INTERCEPT)
            directions[:, level] = np.where(directions[:, level], 1.0, -directions @ matrix.mean(axis=0))
        squares = np.square(matrix @ directions.T).mean(axis=0)
        return Evolution(names, tuple(map(tuple, directions.tolist())), tuple(squares.tolist()))

    @property
    def drifts(self) -> list[str]:
        """The names of their steps' variances."""
        return [indexed("drift", name) for name in self.names]
