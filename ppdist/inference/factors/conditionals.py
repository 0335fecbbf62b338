"""The two kinds of conditional posterior in a factor model. Each is a latent `Problem`, and can be written back."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.factors.outcomes import AlongFactor, Quadratic
from ppdist.inference.factors.process import FactorProcess, regression_plots
from ppdist.inference.factors.target import FactorTarget, Unknowns
from ppdist.inference.latent.problem import Problem
from ppdist.solver.columns import Columns
from ppdist.solver.projection import Projection


def _prior_of(matrix: Array) -> Gram:
    """The prior with this matrix, up to a constant."""
    return Gram(np.tril(matrix), 0.0, len(matrix))


@dataclass(frozen=True)
class FactorConditional:
    """One factor's values, together with all that could make up for a change in them.

    Those are the covariates that all outcomes share, and the other factors. Each is a further column of the factor's
    problem, whose coefficient moves the outcomes' own coefficients or loadings in proportion to their loadings on this
    factor. Without those moves, a chain would creep along the ridges on which the linear predictors stay the same.
    """

    target: FactorTarget
    unknowns: Unknowns
    factor: int

    @functools.cached_property
    def _loadings(self) -> Array:
        return self.unknowns.loadings[:, self.factor].copy()

    @functools.cached_property
    def _others(self) -> Array:
        return np.delete(np.arange(len(self.unknowns.values)), self.factor)

    @functools.cached_property
    def _coefficient_moves(self) -> Array:
        """The (coefficients, c) change of γ for a unit of each shared column."""
        return np.asarray(np.repeat(self._loadings, self.target.plots.widths)[:, None] * self.target.shared_columns[1])

    @functools.cached_property
    def _columns(self) -> Array:
        return np.vstack([self.target.shared_columns[0], self.target.at_plots(self.unknowns.values[self._others])])

    @functools.cached_property
    def _likelihood(self) -> AlongFactor:
        (own,) = self.target.at_plots(self.unknowns.values[[self.factor]])
        rest = self.target.linear(self.unknowns) - self._loadings[:, None] * own
        return AlongFactor(self.target.outcomes, rest, self._loadings)

    @functools.cached_property
    def _prior(self) -> Gram:
        """That of the further coefficients, which follows from the priors of what they move."""
        target = self.target
        shared = self._coefficient_moves.shape[1]
        size = shared + len(self._others)
        to_coefficients = np.zeros((len(target.prior_matrix), size + 1))
        to_coefficients[:-1, :shared] = self._coefficient_moves
        to_coefficients[:, -1] = np.append(-self.unknowns.coefficients, 1.0)
        matrix = to_coefficients.T @ target.prior_matrix @ to_coefficients
        for place, other in enumerate(self._others, shared):
            rows = np.array([self._loadings, -self.unknowns.loadings[:, other]]) / target.loading_sds
            matrix[np.ix_([place, size], [place, size])] += rows @ rows.T
        return _prior_of(matrix)

    def process(self, shape: Array) -> FactorProcess:
        return self.target.process(shape, self._columns)

    def problem(self, process: FactorProcess) -> Problem:
        return process.problem(self._likelihood, self._prior, np.exp(self.unknowns.log_parameters))

    def quadratic(self, whole: Quadratic) -> tuple[Array, Array]:
        """The slope at zero and the weights that stand in for the problem's likelihood."""
        return whole.along(self._likelihood.rest, self._loadings)

    def write(self, process: FactorProcess, effects: Array) -> None:
        """Put the problem's effects into the unknowns, after which this conditional no longer holds."""
        self.unknowns.values[self.factor], coefficients = process.split(effects)
        of_shared, of_others = np.split(coefficients, [self._coefficient_moves.shape[1]])
        self.unknowns.coefficients[:] += self._coefficient_moves @ of_shared
        self.unknowns.loadings[:, self._others] += np.outer(self._loadings, of_others)


@dataclass(frozen=True)
class OutcomeConditional:
    """One outcome's coefficients and loadings. Given the factors, that is a generalised linear model.

    Its unknowns are each predictor's γ and then its loadings.
    """

    target: FactorTarget
    unknowns: Unknowns
    number: int
    factors: Array  # (factors, n): their values at the plots

    @functools.cached_property
    def problem(self) -> Problem:
        target = self.target
        outcome = target.outcomes[self.number]
        offset = target.plots.offset[outcome.predictors][:, outcome.plots]
        count = len(offset)
        designs = np.split(target.plots.columns[outcome.coefficients], count)
        values = np.vstack([rows for design in designs for rows in (design, self.factors)])
        values = np.ascontiguousarray(values[:, outcome.plots])
        plots = regression_plots(target.plots, values, offset, outcome.likelihood)
        plots = replace(plots, sites=plots.sites[:, outcome.plots])
        columns = Columns(values, plots.widths, np.eye(count)[..., None])
        parameters = np.exp(self.unknowns.log_parameters[outcome.parameters])
        return Problem(plots, self._prior(), Projection(plots, np.empty((0, 0)), [], columns, None), parameters)

    def _prior(self) -> Gram:
        target = self.target
        outcome = target.outcomes[self.number]
        sds = target.loading_sds[outcome.predictors]
        of_coefficients = np.arange(len(self.unknowns.coefficients))[outcome.coefficients].reshape(len(sds), -1)
        width = of_coefficients.shape[1] + len(self.factors)
        matrix = block_diag(*(np.diag(np.arange(width) >= of_coefficients.shape[1]) / sd**2 for sd in sds), 0.0)
        places = np.append(np.flatnonzero(np.arange(len(sds) * width) % width < of_coefficients.shape[1]), -1)
        rows = np.append(of_coefficients, -1)
        matrix[np.ix_(places, places)] += target.prior_matrix[np.ix_(rows, rows)]
        return _prior_of(matrix)

    @property
    def current(self) -> Array:
        outcome = self.target.outcomes[self.number]
        loadings = self.unknowns.loadings[outcome.predictors]
        return np.hstack(
            [self.unknowns.coefficients[outcome.coefficients].reshape(len(loadings), -1), loadings]
        ).ravel()

    def quadratic(self, whole: Quadratic) -> tuple[Array, Array]:
        """The slope at zero and the weights that stand in for the problem's likelihood."""
        plots = self.target.outcomes[self.number].plots
        weights = np.ascontiguousarray(whole.weights[self.number][..., plots])
        return whole.slope[self.number][:, plots], weights

    def write(self, found: Array) -> None:
        outcome = self.target.outcomes[self.number]
        by_predictor = found.reshape(len(self.problem.plots.widths), -1)
        self.unknowns.coefficients[outcome.coefficients] = by_predictor[:, : -len(self.factors)].ravel()
        self.unknowns.loadings[outcome.predictors] = by_predictor[:, -len(self.factors) :]
