"""Moment fields: what is left of the draws at a place, from which any covariates give a linear form's moments.

Take a site's draws as a vector, and choose orthonormal axes that span a constant and the draws of β. The fields are the
layers' coordinates along those axes, and the covariance of all that is left: of the rest of the layers' means, and of
their conditional noise. The first coordinate of x'β + z'w is then its mean, and its variance is the sum of the other
coordinates' squares and z' S z for that covariance S. Both are exact.

Skewness and kurtosis have no such short form. They are fields for one reference row of covariates. Where that will not
do, the draws are divided into *groups* with fields of their own, so that a site's distribution is a small mixture.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.distributions import cornish_fisher, linear_forms
from ppdist.core.distributions.near_normal import NearNormal
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.prediction.integration.conditionals import Conditionals, Piece
from ppdist.prediction.integration.forms import LinearForm

# A site's variance is taken to be at least this round share of that at typical covariates.
_LEAST_VARIANCE_SHARE = 0.01


class Joint(NamedTuple):
    """The distribution of some linear forms at sites, in each group of draws."""

    weights: Array  # (groups,)
    mean: Array  # (groups, forms, sites)
    covariance: Array  # (groups, forms, forms, sites), of which the lower triangle is filled in
    shape: Array  # (groups, forms, 2, sites), as in `cornish_fisher`
    own_variance: Array  # (groups, forms, sites), as in `NearNormal`

    def take(self, sites: Array | slice) -> "Joint":
        return Joint(self.weights, *(values[..., sites] for values in self[1:]))

    def marginal(self, form: int) -> NearNormal:
        sd = np.sqrt(np.maximum(self.covariance[:, form, form], 0))
        mean, a, b = map(np.ascontiguousarray, (self.mean[:, form], self.shape[:, form, 0], self.shape[:, form, 1]))
        return NearNormal(self.weights, mean, sd, a, b, np.maximum(self.own_variance[:, form], 0))


@dataclass(frozen=True)
class _Group:
    members: Array | slice  # the draws
    axes: Array  # (axes, draws), of which the first is constant. Their mean square is 1.
    rotations: list[Array]  # for each form, the (axes, coefficients) coordinates of its β
    noise: Array  # (entries, terms): from the conditionals' terms to the lower triangle of their mean covariance
    nuggets: list[float]  # each form's mean variance
    projections: slice  # among the fields
    covariance: slice
    shape: slice


class _AtRow:
    """A form's conditional means, less a constant, and its conditional variances, for one row of covariates."""

    def __init__(self, form: LinearForm, row: Array, loads: csr_array) -> None:
        self._form = form
        self._row = row
        self.loads = loads
        self._deviations = form.beta - form.beta.mean(axis=0)
        self._multipliers = form.multipliers(row)[:, 0]
        # The covariate of a family's parameter differs from site to site, and is left out of the trend.
        covariates = form.covariates(row, np.zeros((len(form.layers), 1)))[:, 0]
        fixed = slice(None if form.slope is None else -1)
        self._trend = self._deviations[:, fixed] @ covariates[fixed]

    def __call__(self, layers: Array, terms: Array) -> tuple[Array, Array]:
        """Both as (draws, sites), from the `means` of the form's layers and the `terms` of a piece."""
        dtype = terms.dtype
        form = self._form
        loads = self.loads
        means = linear_forms.conditional_means(self._trend, self._multipliers.astype(dtype), layers)
        if form.slope is not None:
            design = np.broadcast_to(self._row, (len(self._row), terms.shape[1]))
            means += np.outer(self._deviations[:, -1], form.covariates(design, layers.mean(axis=1))[-1])
        sparse = loads.indptr, loads.indices, loads.data.astype(dtype)
        return means, linear_forms.conditional_variances(np.ascontiguousarray(form.nugget), *sparse, terms)


class Moments:
    """The fields of linear forms whose joint distribution is wanted."""

    group_counts: ClassVar[tuple[int, ...]] = (1, 4, 16, 64)  # the numbers of groups that it can have: round ones

    def __init__(
        self, forms: Sequence[LinearForm], conditionals: Conditionals, groups: Sequence[Array], rows: Array
    ) -> None:
        """`groups` are the draws' numbers, and `rows` is a (columns, sites) design with typical covariates."""
        self.forms = forms
        self._conditionals = conditionals
        self._rows = rows
        self._reference = rows.mean(axis=1, keepdims=True)
        self._layer_count = conditionals.draws.layer_count
        self._layers = [layer for form in forms for layer in form.layers]
        self._spans = slices_of([len(form.layers) for form in forms])
        self._weights = np.array([len(members) / len(conditionals.draws) for members in groups])
        self._at_reference = [
            _AtRow(form, self._reference, self._variance_loads(form, self._reference)) for form in forms
        ]

        units = np.eye(self._layer_count)[self._layers]
        noise = [conditionals.loads(units[a], units[b]) for a, b in zip(*np.tril_indices(len(units)), strict=True)]
        self.size = 0  # the number of fields
        self._groups = []
        for members in groups:
            self._groups.append(self._group(members, [loads[members].mean(axis=0) for loads in noise]))
            self.size = self._groups[-1].shape.stop

    def regrouped(self, groups: Sequence[Array]) -> Self:
        return type(self)(self.forms, self._conditionals, groups, self._rows)

    def _group(self, members: Array, noise: list[Array]) -> _Group:
        count = len(members)
        axes, triangle = np.linalg.qr(np.column_stack([np.ones(count), *(form.beta[members] for form in self.forms)]))
        signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)[:, None]
        rotation = signs * triangle[:, 1:] / count**0.5
        spans = slices_of([form.beta.shape[1] for form in self.forms])
        _, *fields = slices_of([self.size, len(self._layers) * len(rotation), len(noise), 2 * len(self.forms)])
        return _Group(
            slice(None) if len(self._weights) == 1 else members,
            np.ascontiguousarray(signs * axes.T * count**0.5),
            [np.ascontiguousarray(rotation[:, span]) for span in spans],
            np.array(noise).reshape(len(noise), self._at_reference[0].loads.shape[1]),
            [float(form.nugget[members].mean()) for form in self.forms],
            *fields,
        )

    def _variance_loads(self, form: LinearForm, row: Array) -> csr_array:
        multipliers = form.on_all_layers(form.multipliers(row)[:, 0], self._layer_count)
        return self._conditionals.loads(multipliers, multipliers)

    def fields(self, piece: Piece) -> Array:
        """The (fields, sites) values at the sites of a piece."""
        dtype = piece.means.dtype
        count = piece.means.shape[2]
        layers = piece.means if self._layers == list(range(len(piece.means))) else piece.means[self._layers]
        at_reference = [
            each(layers[span], piece.terms) for each, span in zip(self._at_reference, self._spans, strict=True)
        ]
        fields = np.empty((self.size, count), dtype)
        for group in self._groups:
            values = layers[:, group.members]
            axes = group.axes.astype(dtype)
            projections = axes / axes.shape[1] @ values
            fields[group.projections] = projections.reshape(-1, count)
            rest = axes.T @ projections
            rest -= values
            fields[group.covariance] = linear_forms.lower_products(rest) + group.noise.astype(dtype) @ piece.terms
            shapes = [cornish_fisher.shape_of_mixture(*(each[group.members] for each in pair)) for pair in at_reference]
            fields[group.shape] = np.concatenate(shapes)
        return fields

    def at(self, fields: Array, design: Array) -> Joint:
        """The forms' distribution at sites with these (fields, sites) values and this (columns, sites) design."""
        count = fields.shape[1]
        forms = len(self.forms)
        projections = [
            fields[group.projections].reshape(len(self._layers), len(group.axes), count) for group in self._groups
        ]
        multipliers = [form.multipliers(design) for form in self.forms]
        layer_means = np.tensordot(self._weights, [each[:, 0] for each in projections], 1)
        covariates = [
            form.covariates(design, layer_means[span]) for form, span in zip(self.forms, self._spans, strict=True)
        ]

        mean = np.empty((len(self._groups), forms, count), fields.dtype)
        own_variance = np.empty_like(mean)
        covariance = np.zeros((len(self._groups), forms, forms, count), fields.dtype)
        for g, group in enumerate(self._groups):
            coordinates = [
                linear_forms.coordinates(rotation, x, z, projections[g][span])
                for rotation, x, z, span in zip(group.rotations, covariates, multipliers, self._spans, strict=True)
            ]
            for k, j in itertools.combinations_with_replacement(range(forms), 2):
                entry = covariance[g, j, k]
                starts = self._spans[j].start, self._spans[k].start
                linear_forms.add_bilinear(entry, multipliers[j], multipliers[k], fields[group.covariance], *starts)
                if j == k:
                    entry += group.nuggets[j]
                    own_variance[g, j] = entry
                    mean[g, j] = coordinates[j][0]
                entry += np.einsum("an,an->n", coordinates[j][1:], coordinates[k][1:])
        shape = np.array([fields[group.shape] for group in self._groups]).reshape(-1, forms, 2, count)
        joint = Joint(self._weights, mean, covariance, shape, own_variance)
        if any(form.site_variances for form in self.forms):
            self._add_site_variances(joint, design)
        return joint

    def _add_site_variances(self, joint: Joint, design: Array) -> None:
        """They are normal, and so dilute the shape. Forms that differ only by a constant share theirs."""
        for j, form in enumerate(self.forms):
            added = form.site_variance(design)
            share = np.minimum(joint.covariance[:, j, j] / (joint.covariance[:, j, j] + added + 1e-30), 1)
            joint.shape[:, j] *= np.stack([share**1.5, share**2], axis=1)
            joint.own_variance[:, j] += added
            for k in range(j + 1):
                if self.forms[k].site_variances is form.site_variances:
                    joint.covariance[:, j, k] += added

    def statistics(self, fields: Array) -> tuple[Array, Array]:
        """The (statistics, sites) means and variances by which an approximation of the fields is judged.

        For each form and a few typical multipliers, they are those of z'w and the nugget given β. That is the least
        variance that any covariates could have. The variance at typical covariates follows as a further statistic.
        """
        count = fields.shape[1]
        means = []
        variances = []
        for row in self._rows.T[: max(len(form.layers) for form in self.forms) * 2 - 1 or 1]:
            design = np.broadcast_to(row[:, None], (len(row), count))
            joint = self.at(fields, design)
            for j, (form, span) in enumerate(zip(self.forms, self._spans, strict=True)):
                multipliers = form.multipliers(design)
                effect = np.zeros(count)
                least = np.zeros(count)
                for weight, group in zip(self._weights, self._groups, strict=True):
                    layer_means = fields[group.projections][:: len(group.axes)][span]
                    effect += weight * (multipliers * layer_means).sum(axis=0)
                    lower = fields[group.covariance]
                    linear_forms.add_bilinear(least, weight * multipliers, multipliers, lower, span.start, span.start)
                marginal = joint.marginal(j)
                total = marginal.pooled(marginal.moments())[1]
                means += [effect, effect]
                variances += [least + form.nugget.mean() + _LEAST_VARIANCE_SHARE * total, total]
        return np.array(means), np.array(variances)

    def mixture(self, form_number: int, piece: Piece, design: Array) -> tuple[Array, Array]:
        """One form's (draws, sites) conditional means and variances, which `fields` and `at` stand in for."""
        form = self.forms[form_number]
        layers = piece.means[form.layers]
        multipliers = form.multipliers(design)
        means = form.beta @ form.covariates(design, layers.mean(axis=1)) + np.einsum("ldn,ln->dn", layers, multipliers)
        variances = np.zeros_like(means) + form.nugget[:, None] + form.site_variance(design)
        units = np.eye(self._layer_count)[form.layers]
        for a, b in np.ndindex(len(units), len(units)):
            variances += multipliers[a] * multipliers[b] * (self._conditionals.loads(units[a], units[b]) @ piece.terms)
        return means, np.maximum(variances, 0)
