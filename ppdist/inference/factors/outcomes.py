"""The likelihood of all outcomes given their linear predictors, and a fixed quadratic that stands in for it.

There are either many outcomes with one predictor each, or one with a predictor for each class. So with r predictors in
each outcome, the curvature of all is (outcomes, r, r, plots), and the q × q matrices of `Expansion` are never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.families.likelihood import Expander, Expansion, SeveralOutcomes
from ppdist.model.frozen import FrozenModel
from ppdist.solver.plots import LatentPlots


@dataclass(frozen=True)
class Outcome:
    """One outcome's likelihood, and its place in the arrays of all."""

    likelihood: Expander
    plots: Array | slice  # those at which it was seen
    predictors: slice
    coefficients: slice  # of all its predictors
    parameters: slice  # among the response's own

    @classmethod
    def all_of(cls, model: FrozenModel, plots: LatentPlots) -> list["Outcome"]:
        joint = plots.likelihood
        everything = slice(None)
        if not isinstance(joint, SeveralOutcomes):
            return [cls(joint, everything, slice(0, len(plots.widths)), slice(0, len(plots.columns)), everything)]
        rows = zip(joint.outcomes, joint.seen, slices_of(plots.widths), model.own_parameters.spans, strict=True)
        return [
            cls(likelihood, everything if seen.all() else np.flatnonzero(seen), slice(j, j + 1), coefficients, own)
            for j, (likelihood, seen, coefficients, own) in enumerate(rows)
        ]

    def expand(self, linear: Array, parameters: Array) -> Expansion:
        """Take the (q, n) linear predictors and the parameters of all outcomes. The result is at its own plots."""
        own = np.ascontiguousarray(linear[self.predictors][:, self.plots])
        return self.likelihood(own, None, parameters[self.parameters])


@dataclass(frozen=True)
class AlongFactor:
    """The likelihood of all outcomes as a function of one factor's values at the plots. It is an `Expander`."""

    outcomes: Sequence[Outcome]
    rest: Array  # (q, n): the linear predictors without this factor
    loadings: Array  # (q,)

    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
        value = 0.0
        slope = np.zeros(mean.shape[1])
        curvature = np.zeros(mean.shape[1])
        linear = self.rest + self.loadings[:, None] * mean
        for outcome in self.outcomes:
            own = outcome.expand(linear, parameters)
            loadings = self.loadings[outcome.predictors]
            value += own.value
            slope[outcome.plots] += loadings @ own.slope
            curvature[outcome.plots] += loadings @ (loadings @ own.curvature)
        return Expansion(value, slope[None], curvature[None, None])


@dataclass(frozen=True)
class Quadratic:
    """A log likelihood whose slope at the linear predictors η is `slope` - `weights` η.

    It gives the normal approximations by which moves are proposed. It never changes after the warm-up, and every move
    is judged by the exact likelihood.
    """

    slope: Array  # (outcomes, r, n)
    weights: Array  # (outcomes, r, r, n)

    @classmethod
    def around(cls, outcomes: Sequence[Outcome], points: Sequence[tuple[Array, Array]]) -> "Quadratic":
        """Average the slopes and the curvatures over some pairs of (q, n) linear predictors and parameters."""
        centre = np.mean([linear for linear, _ in points], axis=0)
        centre = centre.reshape(len(outcomes), -1, centre.shape[1])
        slope = np.zeros(centre.shape)
        weights = np.zeros((len(outcomes), centre.shape[1], *centre.shape[1:]))
        for linear, parameters in points:
            for outcome, own_slope, own_weights in zip(outcomes, slope, weights, strict=True):
                expansion = outcome.expand(linear, parameters)
                own_slope[..., outcome.plots] += expansion.slope / len(points)
                own_weights[..., outcome.plots] += expansion.curvature / len(points)
        return cls(slope + np.einsum("oabn,obn->oan", weights, centre), weights)

    def along(self, rest: Array, loadings: Array) -> tuple[Array, Array]:
        """The (1, n) slope at zero and the (1, 1, n) weights, as a function of one factor. See `AlongFactor`."""
        direction = loadings.reshape(self.slope.shape[:2])
        weighted = np.einsum("oabn,oa->obn", self.weights, direction).reshape(rest.shape)
        slope = loadings @ self.slope.reshape(rest.shape) - np.einsum("jn,jn->n", weighted, rest)
        return slope[None], (loadings @ weighted)[None, None]
