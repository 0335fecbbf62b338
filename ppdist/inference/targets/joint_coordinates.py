"""Coordinates for any number of processes and outcomes, with derivatives. A position holds, in order:

- each process's shape (see `coordinates`), whose ratio is the variance of its layer
- the correlations of each group of layers (see `model.covariances`)
- for Gaussian outcomes, each τ², and the nugget's correlations if it is full; or else any dispersions

Variances are in the units that the plots set, so a position means the same whatever the data's units.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.targets.coordinates import SOFTNESS, Coordinates, confine
from ppdist.inference.targets.straightening import Straightening, free_variance, log_variance
from ppdist.model.frozen import FrozenModel
from ppdist.model.naming import indexed
from ppdist.model.priors.covariances import Covariance, CovariancePrior
from ppdist.model.priors.distributions import ScalarPrior

_NUDGE = 1e-6
_EFFECTS = ("knot_values", "beta", "site_values")


@dataclass(frozen=True)
class Values:
    root: Array  # A
    processes: Array  # for each: its kernel's parameters, its layer's log variance, and its shape's log prior density
    own: Array  # each outcome's τ² or dispersion, if its family has one
    log_prior: float  # of the position
    groups: list[Covariance]  # of correlated layers
    nugget: Covariance | None  # if it is full

    @property
    def kernels(self) -> Array:
        return self.processes[:, :-2]

    @property
    def nugget_root(self) -> Array:
        return np.diag(np.sqrt(self.own)) if self.nugget is None else self.nugget.root


@dataclass(frozen=True)
class JointCoordinates:
    model: FrozenModel
    units: Array  # each predictor's variance, roughly
    straightening: Straightening | None = None  # for Gaussian outcomes

    @functools.cached_property
    def shapes(self) -> list[Coordinates]:
        loading = self.model.loading
        units = (self.units[layer.predictor] / loading.mean_square(k) for k, layer in enumerate(loading.layers))
        return [Coordinates.of(self.model, *pair) for pair in zip(loading.layers, units, strict=True)]

    @functools.cached_property
    def _own_priors(self) -> list[ScalarPrior]:
        labels, priors = self.model.loading.outcome_labels, self.model.scalar_priors
        return [priors[indexed(name, label)] for name in self.model.family.parameters for label in labels]

    @functools.cached_property
    def _covariance_priors(self) -> tuple[list[CovariancePrior], CovariancePrior | None]:
        priors = dict(self.model.covariance_priors)
        nugget = priors.pop("Psi", None)
        return list(priors.values()), nugget

    @functools.cached_property
    def _spans(self) -> tuple[list[slice], list[slice], slice, slice]:
        """Of the shapes, the groups' correlations, the outcomes' own parameters, and the nugget's correlations."""
        groups, nugget = self._covariance_priors
        sizes = [sum(shape.sizes) for shape in self.shapes] + [math.comb(prior.size, 2) for prior in groups]
        *spans, own, last = slices_of([*sizes, len(self._own_priors), math.comb(nugget.size if nugget else 0, 2)])
        return spans[: len(self.shapes)], spans[len(self.shapes) :], own, last

    @property
    def size(self) -> int:
        return self._spans[-1].stop

    def start(self, share: float, reach: float) -> Array:
        """With about `share` of the variance in the processes, ranges of `reach` diameters, and no correlation."""
        position, (spans, _, own, _) = np.zeros(self.size), self._spans
        variance, own_start = self.model.family.starting_values(share)
        variance /= max(len(self.model.loading.varying), 1)
        for k, (span, shape) in enumerate(zip(spans, self.shapes, strict=True)):
            plain, bends = shape.start(variance, reach), self._bends[k]
            position[span] = plain if bends is None else bends.straight(plain)
        position[own] = [np.clip(math.log(own_start), *each) for each in self._own_bounds]
        if self.straightening is not None:
            position[own] = [free_variance(log_value, self.straightening.knee) for log_value in position[own]]
        return position

    @functools.cached_property
    def _bends(self) -> list[Straightening | None]:
        """Only in the modified process is there a ridge, and a tight prior on σ² leaves none."""
        modified = self.model.process.has_white_residual
        return [self.straightening if modified and shape.shear else None for shape in self.shapes]

    @functools.cached_property
    def _own_bounds(self) -> list[tuple[float, float]]:
        pairs = zip(self._own_priors, np.log(self.units).tolist(), strict=False)
        return [(prior.log_bounds[0] - unit, prior.log_bounds[1] - unit) for prior, unit in pairs]

    def _process(self, k: int, position: Array) -> Array:
        """Its row of `Values.processes`."""
        plain, slope = (position, 0.0) if (bends := self._bends[k]) is None else bends.plain(position)
        shape = self.shapes[k].shape(plain)
        log_prior = slope + shape.log_prior + self.shapes[k].priors["sigma2"].log_density(shape.log_ratio)
        return np.concatenate([shape.kernel, [shape.log_ratio, log_prior]])

    def _own(self, j: int, free: float) -> Array:
        """Its log, and its log prior density."""
        plain, bend = (free, 0.0) if self.straightening is None else log_variance(free, self.straightening.knee)
        log_value, slope = confine(plain, *self._own_bounds[j], SOFTNESS)
        log_value += math.log(self.units[j])
        return np.array([log_value, bend + slope + self._own_priors[j].log_density(log_value)])

    def values(self, position: Array) -> Values:
        (spans, group_spans, own_span, nugget_span), (group_priors, nugget_prior) = self._spans, self._covariance_priors
        processes = np.array([self._process(k, position[span]) for k, span in enumerate(spans)] or np.empty((0, 2)))
        own = np.reshape([self._own(j, free) for j, free in enumerate(position[own_span])], (-1, 2))
        root, groups = np.diag(np.exp(processes[:, -2] / 2)), []
        for members, span, prior in zip(self.model.loading.groups, group_spans, group_priors, strict=False):
            groups.append(Covariance(processes[members, -2], position[span], prior))
            root[members, members] = groups[-1].root
        nugget = Covariance(own[:, 0], position[nugget_span], nugget_prior) if nugget_prior else None
        log_prior = processes[:, -1].sum() + own[:, 1].sum() + sum(each.log_prior for each in (*groups, nugget) if each)
        return Values(root, processes, np.exp(own[:, 0]), float(log_prior), groups, nugget)

    def pull_back(self, position: Array, values: Values, by_root: Array, by_kernels: Array, by_own: Array) -> Array:
        """The log posterior's gradient, from the log likelihood's derivatives. `by_own` is by the log dispersions, or
        by the nugget's covariance matrix.

        A shape is a few scalar functions of its own few numbers, so that step is taken by differences.
        """
        gradient, (spans, group_spans, own_span, nugget_span) = np.zeros(self.size), self._spans
        by_variances = by_root.diagonal() * values.root.diagonal() / 2
        for members, span, group in zip(self.model.loading.groups, group_spans, values.groups, strict=False):
            by_variances[members], gradient[span] = group.pull_back(by_root[members, members])
        for k, span in enumerate(spans):
            at, weights = position[span], np.concatenate([by_kernels[k], [by_variances[k], 1.0]])
            rises = [self._process(k, at + step) for step in _NUDGE * np.eye(len(at))] - values.processes[k]
            gradient[span] = rises @ weights / _NUDGE
        if values.nugget is not None:
            by_own, gradient[nugget_span] = values.nugget.pull_back(2 * by_own @ values.nugget.root)
        elif by_own.ndim == 2:
            by_own = by_own.diagonal() * values.own
        for j, free in enumerate(position[own_span]):
            rise, prior_rise = self._own(j, free + _NUDGE) - self._own(j, free - _NUDGE)
            gradient[own_span.start + j] = (by_own[j] * rise + prior_rise) / (2 * _NUDGE)
        return gradient

    def variance_slopes(self, position: Array) -> Array:
        """(layers, parameters): the derivatives of each one's log variance."""
        moved = [self.values(position + step).processes[:, -2] for step in 1e-3 * np.eye(len(position))]
        return np.transpose(moved - self.values(position).processes[:, -2]) / 1e-3

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """One draw, with each variable flat."""
        values, model = self.values(position), self.model
        ends = np.cumsum([len(values.root) * model.knots.shape[1], len(model.coefficient_names)])
        drawn = dict(zip(_EFFECTS, np.split(effects, ends), strict=True))
        kernels = [model.kernel.report(parameters) for parameters in values.kernels]
        drawn |= {name: np.ravel([each[name] for each in kernels]) for name in model.kernel.variables}
        drawn["K"] = np.ravel([group.root @ group.root.T for group in values.groups])
        drawn["sigma2"] = np.square(values.root).sum(axis=1)
        drawn["Psi"] = np.ravel(values.nugget_root @ values.nugget_root.T)
        drawn["tau2"] = drawn["dispersion"] = values.own
        return {name: drawn[name] for name in (*_EFFECTS, *model.parameters)}
