"""The joint density of a factor model. Nothing can be integrated out of it, so a position holds all unknowns."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.factors.outcomes import Outcome
from ppdist.inference.factors.process import FactorProcess, FactorSites
from ppdist.inference.targets.coordinates import Coordinates
from ppdist.inference.targets.target import Evaluation, Target
from ppdist.model.priors.distributions import ScalarPrior
from ppdist.model.variation.factors import LOADINGS, SPATIAL_VARIANCE
from ppdist.solver.plots import LatentPlots

_SHARED_TOLERANCE = 1e-9  # by which an eigenvalue may fall short of 1, and its column still be in every design


class Unknowns(NamedTuple):
    """Views of the parts of a position, in their order. Checkpoints hold positions, so that is part of the format."""

    shapes: Array  # (factors, d): each factor's variance and kernel, in `Coordinates`
    loadings: Array  # (predictors, factors)
    coefficients: Array  # γ
    log_parameters: Array  # the logs of the response's own
    values: Array  # (factors, knots + sites): each factor at the knots, and then at its `FactorSites`


@dataclass(frozen=True)
class FactorTarget(Target):
    plots: LatentPlots

    @functools.cached_property
    def outcomes(self) -> list[Outcome]:
        return Outcome.all_of(self.model, self.plots)

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        """All factors have the same priors."""
        return Coordinates.of(self.model, self.model.loading.processes[0], unit=1.0)

    @functools.cached_property
    def sites(self) -> FactorSites:
        return FactorSites.of(self.model, self.plots)

    @functools.cached_property
    def loading_sds(self) -> Array:
        """The prior SD of each predictor's loadings."""
        return np.sqrt(np.nan_to_num(self.plots.residual_variances, nan=1.0))

    @functools.cached_property
    def parameter_priors(self) -> list[ScalarPrior]:
        return [self.model.scalar_priors[entry.name] for entry in self.model.own_parameters.entries]

    @functools.cached_property
    def prior_matrix(self) -> Array:
        """M, where the log prior density of the coefficients is -x' M x / 2 for x = [γ, -1]."""
        lower = np.tril(self.coefficient_prior.matrix)
        return np.asarray(lower + np.tril(lower, -1).T)

    @functools.cached_property
    def shared_columns(self) -> tuple[Array, Array]:
        """The (c, n) columns that lie in every predictor's design, and their (coefficients, c) coordinates in those.

        A factor can take over any part of them. They are the eigenvectors of the mean of the designs' projections whose
        eigenvalue is 1, which allows for outcomes that were seen at different plots.
        """
        columns = self.plots.columns
        counts = np.zeros(self.plots.count)
        for outcome in self.outcomes:
            counts[outcome.plots] += outcome.predictors.stop - outcome.predictors.start
        eigenvalues, vectors = np.linalg.eigh(columns / counts @ columns.T)
        shared = vectors[:, eigenvalues > 1 - _SHARED_TOLERANCE].T @ columns / counts
        shared /= np.linalg.norm(shared, axis=1, keepdims=True)
        return shared, columns @ shared.T

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        factors = len(self.model.loading.processes)
        return [
            (factors, sum(self.coordinates.block_sizes)),
            (len(self.plots.widths), factors),
            (len(self.plots.columns),),
            (len(self.parameter_priors),),
            (factors, self.model.knots.shape[1] + self.sites.count),
        ]

    def unknowns(self, position: Array) -> Unknowns:
        """Writing to the result changes the position."""
        shapes = self._shapes
        spans = slices_of([math.prod(shape) for shape in shapes])
        return Unknowns(*(position[span].reshape(shape) for span, shape in zip(spans, shapes, strict=True)))

    def start(self, share: float, relative_range: float) -> Array:
        """The factors' ranges are spread around the given one. Their loadings and values are zero."""
        position = np.zeros(sum(map(math.prod, self._shapes)))
        unknowns = self.unknowns(position)
        for shape, ratio in zip(unknowns.shapes, np.geomspace(0.7, 1.4, len(unknowns.shapes)), strict=True):
            shape[:] = self.coordinates.start(share / len(unknowns.shapes), relative_range * ratio)
        for j, entry in enumerate(self.model.own_parameters.entries):
            unit = self.loading_sds[entry.outcome] ** 2 if entry.parameter.is_variance else 1.0
            low, high = self.parameter_priors[j].log_bounds
            margin = min((high - low) / 4, 0.1)
            log_value = math.log(unit * entry.parameter.starting_value(share))
            unknowns.log_parameters[j] = np.clip(log_value, low + margin, high - margin)
        return position

    def at_plots(self, values: Array) -> Array:
        """The (factors, n) values at the plots, from `Unknowns.values`."""
        return values[:, self.model.knots.shape[1] + self.sites.of_plots]

    def linear(self, unknowns: Unknowns) -> Array:
        """The (q, n) linear predictors."""
        trends = [unknowns.coefficients[span] @ self.plots.columns[span] for span in slices_of(self.plots.widths)]
        return np.asarray(self.plots.offset + trends + unknowns.loadings @ self.at_plots(unknowns.values))

    def process(self, shape: Array, columns: Array | None = None) -> FactorProcess:
        """One factor's prior at these coordinates, with any (c, n) further `columns` beside it."""
        return FactorProcess.of(self.sites, self.coordinates.shape(shape), columns)

    def shape_prior(self, shape: Array) -> tuple[float, float]:
        """The log prior density of one factor's coordinates, and the log of its variance."""
        found = self.coordinates.shape(shape)
        return found.log_prior + self.coordinates.priors["sigma2"].log_density(found.log_ratio), found.log_ratio

    def parameter_prior(self, number: int, log_value: float) -> float:
        prior = self.parameter_priors[number]
        low, high = prior.log_bounds
        return prior.log_density(log_value) if low < log_value < high else -math.inf

    def evaluate(self, position: Array) -> Evaluation:
        processes = [self.process(shape) for shape in self.unknowns(position).shapes]
        return Evaluation(position, self.log_density_with(position, processes), lambda rng: self.report(position))

    def log_density_with(self, position: Array, processes: Sequence[FactorProcess]) -> float:
        """The log density, given the factors' priors at this position."""
        unknowns = self.unknowns(position)
        linear = self.linear(unknowns)
        parameters = np.exp(unknowns.log_parameters)
        extended = np.append(unknowns.coefficients, -1.0)
        squares = extended @ self.prior_matrix @ extended + np.square(unknowns.loadings.T / self.loading_sds).sum()
        terms = [
            *(outcome.expand(linear, parameters).value for outcome in self.outcomes),
            *(self.shape_prior(shape)[0] for shape in unknowns.shapes),
            *(process.log_density(values) for process, values in zip(processes, unknowns.values, strict=True)),
            *(self.parameter_prior(*pair) for pair in enumerate(unknowns.log_parameters)),
        ]
        return float(sum(terms) - squares / 2)

    def report(self, position: Array) -> dict[str, Any]:
        """One draw, with the factors in order of their range, and with the largest loading of each positive."""
        model = self.model
        unknowns = self.unknowns(position)
        shapes = [self.coordinates.shape(shape) for shape in unknowns.shapes]
        kernels = [model.kernel.report(shape.kernel) for shape in shapes]
        order = np.argsort([np.ravel(kernel["range"])[0] for kernel in kernels])
        variances = np.exp([shapes[k].log_ratio for k in order])
        loadings = unknowns.loadings[:, order] * np.sqrt(variances)
        largest = np.abs(loadings.T / self.loading_sds).argmax(axis=1)
        signs = np.where(loadings[largest, np.arange(len(order))] < 0, -1.0, 1.0)
        at_knots, at_sites = np.split(signs[:, None] * unknowns.values[order], [model.knots.shape[1]], axis=1)
        return {
            **{name: np.ravel([kernels[k][name] for k in order]) for name in model.kernel.variables},
            **model.own_parameters.split(np.exp(unknowns.log_parameters)),
            "sigma2": variances,
            SPATIAL_VARIANCE: np.square(loadings).sum(axis=1),
            LOADINGS: loadings * signs,
            "beta": self.plots.coefficients(unknowns.coefficients),
            "knot_values": at_knots,
            "site_values": at_sites if model.process.is_local else np.empty(0),
        }

    @property
    def marginal(self) -> NoReturn:
        raise NotImplementedError("A factor model has no marginal that can be computed.")

    def refuse_incomputable(self) -> None:
        """Do nothing, and leave it to the pilots to report a start without mass."""

    @property
    def operations(self) -> float:
        """The cost of one sweep, in which each factor is factorised three times."""
        lone = replace(self.plots, offset=self.plots.offset[:1])
        return 3 * len(self.model.loading.processes) * self.residual.latent_operations(self.sites.model, lone)
