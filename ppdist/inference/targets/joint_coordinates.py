"""Coordinates for any number of processes and outcomes, with derivatives. A position holds, in order:

- each process's shape (see `coordinates`), whose ratio is the variance of its layer
- the correlations of each group of layers (see `model.priors.covariances`)
- the covariance of any group effects of clusters, which trade against what the knots miss
- the response's own parameters, such as each outcome's τ² or dispersion (see `model.own_parameters`)
- the nugget's correlations, if it is full
- the covariance of each other block of group effects (see `group_coordinates`)
- the log variance of each penalised term

Variances are in the units that the plots set, so a position means the same whatever the data's units. Checkpoints hold
positions, so this order is part of the stored format.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.targets.bounds import confine
from ppdist.inference.targets.chart import Chart
from ppdist.inference.targets.coordinates import Coordinates
from ppdist.inference.targets.group_coordinates import GroupCoordinates
from ppdist.inference.targets.marginal import MarginalTarget
from ppdist.inference.targets.straightening import Straightening, free_variance, log_variance
from ppdist.inference.targets.variance_shares import MatrixShares, Places, VarianceShares
from ppdist.model import group_layout, penalties
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.covariances import Covariance, CovariancePrior
from ppdist.model.priors.distributions import ScalarPrior
from ppdist.solver.residuals.residual import Derivatives

# The steps of finite differences through the scalar maps, which are round numbers.
_GRADIENT_STEP = 1e-6
_DIRECTION_STEP = 1e-3  # where only a direction is wanted
_TERM_STEP = 0.02  # through a whole evaluation, and far above the noise of an inner search
_EFFECTS = ("knot_values", "beta", "site_values", group_layout.EFFECTS)


@dataclass(frozen=True)
class JointParameters:
    """The covariance parameters that a position stands for."""

    root: Array  # A, which mixes the processes into the layers
    processes: Array  # a row for each: its kernel's parameters, its layer's log variance, and its shape's log prior
    noise: Array  # the response's own parameters
    log_prior: float  # of the position, with the Jacobian
    groups: list[Covariance]  # the covariance of each group of correlated layers
    nugget: Covariance | None  # the covariance of the nugget, if it is full
    group_roots: list[Array]  # the Cholesky factor of the covariance of each block of group effects
    term_variances: Array  # of each penalised term

    @property
    def kernels(self) -> Array:
        return self.processes[:, :-2]

    @property
    def log_variances(self) -> Array:
        return self.processes[:, -2]

    @property
    def nugget_root(self) -> Array:
        return np.diag(np.sqrt(self.noise)) if self.nugget is None else self.nugget.root


class _Layout(NamedTuple):
    """Where each part is in a position."""

    shapes: list[slice]
    correlations: list[slice]
    noise: slice
    nugget_correlations: slice
    group_blocks: list[slice]
    terms: slice


@dataclass(frozen=True)
class JointCoordinates:
    """The map from a position to `JointParameters`."""

    model: FrozenModel
    units: Array  # the rough variance of each linear predictor
    straightening: Straightening | None = None  # for Gaussian outcomes
    leading_blocks: Sequence[int] = ()  # the blocks of group effects that are clusters

    @functools.cached_property
    def processes(self) -> list[Coordinates]:
        """The coordinates of each process's shape."""
        loading = self.model.loading
        return [
            Coordinates.of(self.model, layer, self.units[layer.predictor] / loading.mean_square(k))
            for k, layer in enumerate(loading.layers)
        ]

    @functools.cached_property
    def group_blocks(self) -> list[GroupCoordinates]:
        return [GroupCoordinates.of(self.model, each, self.units[each.predictor]) for each in self.model.groups.blocks]

    @functools.cached_property
    def term_blocks(self) -> list[GroupCoordinates]:
        """A penalised term's coefficients have one variance, as those of a lone group effect do."""
        return [
            GroupCoordinates([self.model.scalar_priors[block.name]], np.log(self.units[[block.predictor]]))
            for block in self.model.penalties.blocks
        ]

    @functools.cached_property
    def _noise_priors(self) -> list[ScalarPrior]:
        return [self.model.scalar_priors[entry.name] for entry in self.model.own_parameters.entries]

    @functools.cached_property
    def _log_noise_units(self) -> list[float]:
        """A variance is in its outcome's unit, and any other of the response's parameters has none."""
        entries = self.model.own_parameters.entries
        return [math.log(self.units[entry.outcome]) if entry.parameter.is_variance else 0.0 for entry in entries]

    @functools.cached_property
    def _noise_bounds(self) -> list[tuple[float, float]]:
        """The log bounds of each of those parameters, in its unit."""
        return [
            (prior.log_bounds[0] - log_unit, prior.log_bounds[1] - log_unit)
            for prior, log_unit in zip(self._noise_priors, self._log_noise_units, strict=True)
        ]

    @functools.cached_property
    def _group_priors(self) -> list[CovariancePrior]:
        return [prior for name, prior in self.model.covariance_priors.items() if name != "Psi"]

    @functools.cached_property
    def _nugget_prior(self) -> CovariancePrior | None:
        return self.model.covariance_priors.get("Psi")

    @functools.cached_property
    def _straightenings(self) -> list[Straightening | None]:
        """That of each process. Only the modified process has a ridge, and a tight prior on σ² leaves none."""
        has_ridge = self.model.process.has_white_residual
        return [self.straightening if has_ridge and process.shear else None for process in self.processes]

    @functools.cached_property
    def _layout(self) -> _Layout:
        sizes = [sum(process.block_sizes) for process in self.processes]
        sizes += [math.comb(prior.size, 2) for prior in self._group_priors]
        count = len(self.processes)
        of_processes = len(sizes)
        others = [k for k in range(len(self.group_blocks)) if k not in self.leading_blocks]
        sizes += [self.group_blocks[k].size for k in self.leading_blocks]
        sizes.append(len(self._noise_priors))
        sizes.append(math.comb(self._nugget_prior.size, 2) if self._nugget_prior else 0)
        spans = slices_of(sizes + [self.group_blocks[k].size for k in others])
        by_block = dict(zip(self.leading_blocks, spans[of_processes:], strict=False))
        by_block |= zip(others, spans[len(sizes) :], strict=True)
        noise, nugget_correlations = spans[len(sizes) - 2 : len(sizes)]
        group_blocks = [by_block[k] for k in sorted(by_block)]
        terms = slice(spans[-1].stop, spans[-1].stop + len(self.term_blocks))
        return _Layout(spans[:count], spans[count:of_processes], noise, nugget_correlations, group_blocks, terms)

    @property
    def term_span(self) -> slice:
        """The part of a position whose slopes `pull_back` leaves at zero."""
        return self._layout.terms

    @property
    def size(self) -> int:
        return self._layout.terms.stop

    @functools.cached_property
    def chart(self) -> Chart:
        """It is curved if each Gaussian outcome has one layer, and no prior holds the variance of one tightly."""
        layout = self._layout
        shears = {process.shear for process in self.processes}
        if self.straightening is None or self.model.loading.varying or shears != {1.0}:
            return Chart()
        places = np.arange(self.size)
        ranges = np.array([span.start for span in layout.shapes])
        layers = Places(ranges + 1, places[layout.shapes[-1].stop : layout.noise.start])
        nugget = Places(places[layout.noise], places[layout.nugget_correlations])
        are_full = len(layers.correlations) and len(nugget.correlations)
        bounds = [process.log_range_bounds for process in self.processes]
        is_straight = self._straightenings[0] is not None
        shares = MatrixShares if are_full else VarianceShares
        return shares(self.straightening, is_straight, ranges, bounds, layers, nugget)

    def start(self, share: float, relative_range: float) -> Array:
        """The position with about `share` of the variance in the processes, this range, and no correlation."""
        layout = self._layout
        position = np.zeros(self.size)
        loading = self.model.loading
        for k, (span, layer) in enumerate(zip(layout.shapes, loading.layers, strict=True)):
            family = self.model.family.of_outcome(loading.outcome_of(layer.predictor))
            variance = family.starting_variance(share) / max(len(loading.varying), 1)
            plain = self.processes[k].start(variance, relative_range)
            straightening = self._straightenings[k]
            position[span] = plain if straightening is None else straightening.straighten(plain)
        for span, block in zip(layout.group_blocks, self.group_blocks, strict=True):
            position[span] = block.start()
        position[layout.terms] = [block.start()[0] for block in self.term_blocks]
        log_noises = [
            np.clip(math.log(entry.parameter.starting_value(share)), *bounds)
            for entry, bounds in zip(self.model.own_parameters.entries, self._noise_bounds, strict=True)
        ]
        if self.straightening is not None:
            log_noises = [free_variance(log_value, self.straightening.knee) for log_value in log_noises]
        position[layout.noise] = log_noises
        return position

    def _process_row(self, k: int, free: Array) -> Array:
        """Map the free numbers of process k to its row of `JointParameters.processes`."""
        straightening = self._straightenings[k]
        plain, log_slope = (free, 0.0) if straightening is None else straightening.unstraighten(free)
        shape = self.processes[k].shape(plain)
        log_prior = log_slope + shape.log_prior + self.processes[k].priors["sigma2"].log_density(shape.log_ratio)
        return np.concatenate([shape.kernel, [shape.log_ratio, log_prior]])

    def _noise_row(self, j: int, free: float) -> Array:
        """Map the free number of the response's j-th parameter to its log, and to its log prior density."""
        plain, first_slope = (free, 0.0) if self.straightening is None else log_variance(free, self.straightening.knee)
        log_value, second_slope = confine(plain, *self._noise_bounds[j])
        log_value += self._log_noise_units[j]
        return np.array([log_value, first_slope + second_slope + self._noise_priors[j].log_density(log_value)])

    def parameters(self, position: Array) -> JointParameters:
        layout = self._layout
        rows = [self._process_row(k, position[span]) for k, span in enumerate(layout.shapes)]
        processes = np.array(rows) if rows else np.empty((0, 2))
        noise = np.reshape([self._noise_row(j, free) for j, free in enumerate(position[layout.noise])], (-1, 2))

        root = np.diag(np.exp(processes[:, -2] / 2))
        groups = []
        for members, span, prior in zip(
            self.model.loading.groups, layout.correlations, self._group_priors, strict=False
        ):
            groups.append(Covariance(processes[members, -2], position[span], prior))
            root[members, members] = groups[-1].root
        nugget = None
        if self._nugget_prior:
            nugget = Covariance(noise[:, 0], position[layout.nugget_correlations], self._nugget_prior)

        by_block = [
            each.root(position[span]) for each, span in zip(self.group_blocks, layout.group_blocks, strict=True)
        ]
        of_correlations = sum(matrix.log_prior for matrix in (*groups, nugget) if matrix)
        log_prior = processes[:, -1].sum() + noise[:, 1].sum() + of_correlations + sum(own for _, own in by_block)
        group_roots = [group_root for group_root, _ in by_block]
        by_term = list(map(GroupCoordinates.root, self.term_blocks, position[layout.terms, None]))
        log_prior += sum(own for _, own in by_term)
        term_variances = np.array([sd.item() ** 2 for sd, _ in by_term])
        return JointParameters(
            root, processes, np.exp(noise[:, 0]), float(log_prior), groups, nugget, group_roots, term_variances
        )

    def pull_back(self, position: Array, parameters: JointParameters, derivatives: Derivatives) -> Array:
        """Turn the log likelihood's derivatives into the log posterior's gradient by the position.

        A shape is a few scalar functions of its own few numbers, so that step is taken by differences.
        """
        by_root, by_kernels, by_noise = derivatives
        layout = self._layout
        gradient = np.zeros(self.size)
        by_log_variances = by_root.diagonal() * parameters.root.diagonal() / 2
        for members, span, group in zip(
            self.model.loading.groups, layout.correlations, parameters.groups, strict=False
        ):
            by_log_variances[members], gradient[span] = group.pull_back(by_root[members, members])

        for k, span in enumerate(layout.shapes):
            free = position[span]
            by_row = np.concatenate([by_kernels[k], [by_log_variances[k], 1.0]])
            moved = [self._process_row(k, free + step) for step in _GRADIENT_STEP * np.eye(len(free))]
            gradient[span] = (moved - parameters.processes[k]) @ by_row / _GRADIENT_STEP

        nugget = parameters.nugget
        if nugget is not None:
            by_noise, gradient[layout.nugget_correlations] = nugget.pull_back(2 * by_noise @ nugget.root)
        elif by_noise.ndim == 2:  # by the covariance of a diagonal nugget, and not yet by its logs
            by_noise = by_noise.diagonal() * parameters.noise
        for j, free in enumerate(position[layout.noise]):
            rise, prior_rise = self._noise_row(j, free + _GRADIENT_STEP) - self._noise_row(j, free - _GRADIENT_STEP)
            gradient[layout.noise.start + j] = (by_noise[j] * rise + prior_rise) / (2 * _GRADIENT_STEP)
        return gradient

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """Turn a position and its effects into one draw of the stored variables, each of them flat."""
        model = self.model
        parameters = self.parameters(position)
        ends = np.cumsum([len(parameters.root) * model.knots.shape[1], len(model.coefficient_names)])
        draw = dict(zip(_EFFECTS, np.split(effects, [*ends, len(effects) - model.groups.size]), strict=True))
        if model.process.has_white_residual:  # any values in that place are the residuals of clusters
            draw["site_values"] = np.empty(0)
        kernels = [model.kernel.report(row) for row in parameters.kernels]
        draw |= {name: np.ravel([kernel[name] for kernel in kernels]) for name in model.kernel.variables}
        draw["K"] = np.ravel([group.root @ group.root.T for group in parameters.groups])
        draw["sigma2"] = np.square(parameters.root).sum(axis=1)
        draw["Psi"] = np.ravel(parameters.nugget_root @ parameters.nugget_root.T)
        draw[penalties.VARIANCE] = parameters.term_variances
        draw |= model.own_parameters.split(parameters.noise) | model.groups.split(parameters.group_roots)
        return {name: draw[name] for name in (*_EFFECTS, *model.parameters)}


@dataclass(frozen=True)
class JointTarget(MarginalTarget):
    """What the targets in `JointCoordinates` share. They hold the basis of every process at every plot."""

    @property
    @abc.abstractmethod
    def coordinates(self) -> JointCoordinates: ...

    def start(self, share: float, relative_range: float) -> Array:
        return self.coordinates.start(share, relative_range)

    @property
    def chart(self) -> Chart:
        return self.coordinates.chart

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        return self.coordinates.report(position, effects)

    def with_term_slopes(self, gradient: Array, position: Array, log_density: Callable[[Array], float]) -> Array:
        """Fill in a gradient's entries for the penalised terms, by differences."""
        span = self.coordinates.term_span
        steps = _TERM_STEP * np.eye(len(position))[span]
        rises = [log_density(position + step) - log_density(position - step) for step in steps]
        gradient[span] = np.divide(rises, 2 * _TERM_STEP)
        return gradient

    def variance_slopes(self, position: Array) -> Array:
        parameters = self.coordinates.parameters
        moved = [parameters(position + step).log_variances for step in _DIRECTION_STEP * np.eye(len(position))]
        return np.transpose(moved - parameters(position).log_variances) / _DIRECTION_STEP

    @property
    def working_bytes(self) -> int:
        """A chain also holds the bases of its position and of a candidate, and a gradient needs two more."""
        copies = 4 if self.blocks is None else 2
        unknowns = self.model.unknowns
        return super().working_bytes + 8 * unknowns * (copies * self.plots.count + 8 * unknowns)
