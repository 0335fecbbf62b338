"""A prior for every parameter: the user's own, or a default whose scale the plots set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model import penalties
from ppdist.model.families.family import Family
from ppdist.model.group_layout import VARIANCE, GroupLayout
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Layer, Loading
from ppdist.model.noise import Noise
from ppdist.model.own_parameters import OwnParameters
from ppdist.model.priors.choice import PROCESS_PARAMETERS
from ppdist.model.priors.distributions import stem
from ppdist.model.priors.matching import PriorMatcher
from ppdist.model.terms.design import Design
from ppdist.model.variation import Variation

_CORRELATIONS = "LKJ(2)"  # leans slightly towards no correlation
_TERM_LOG_VARIANCE = 6.0  # a round number, with which a term's variance is within a factor of about 100 either way


@dataclass(frozen=True)
class Scales:
    """What the plots say of the sizes of a model's parameters. Defaults that follow these work in any units."""

    residual_variances: Array  # of each predictor's least-squares fit, or NaN unless its family is additive
    ranges: tuple[float, float] | None  # the shortest and longest effective range, in a spatial model
    time_ranges: tuple[float, float] | None  # the shortest and longest temporal range, in a model with time


def complete_priors(
    given: Mapping[str, str],
    designs: Sequence[Design],
    family: Family,
    noise: Noise,
    kernel: Kernel,
    loading: Loading,
    variation: Variation,
    scales: Scales,
) -> dict[str, str]:
    """A prior for every parameter, under its full name. One that is `given` for no parameter is refused."""
    matcher = PriorMatcher(given)
    if scales.ranges is not None:
        _choose_for_layers(matcher, family, kernel, loading, scales)
        _, longest_range = scales.ranges
        for parameter, label, default in variation.default_priors(loading, scales.residual_variances, longest_range):
            matcher.choose([parameter], default, _labelled(label))
    if loading.correlated:
        for group in loading.groups:
            members = loading.layers[group]
            matcher.choose_covariance("K", _CORRELATIONS, members[0].class_label, members)
    _choose_for_family(matcher, OwnParameters.of(family, noise, loading.outcome_labels), loading, scales)
    _choose_for_groups(matcher, GroupLayout.of(designs, loading), family, scales)
    _choose_for_terms(matcher, penalties.Penalties.of(designs, loading), scales)
    _choose_for_coefficients(matcher, designs, loading)
    _refuse_unmatched(matcher, family, loading)
    return matcher.priors


def _choose_for_layers(matcher: PriorMatcher, family: Family, kernel: Kernel, loading: Loading, scales: Scales) -> None:
    assert scales.ranges is not None
    for number, layer in enumerate(loading.processes):
        matcher.choose(["sigma2"], loading.variance_prior(number, family, scales.residual_variances), layer)
        for forms, default, region in kernel.default_priors(scales.ranges, scales.time_ranges):
            matcher.choose(forms, default, layer, region)


def _choose_for_family(matcher: PriorMatcher, own: OwnParameters, loading: Loading, scales: Scales) -> None:
    for outcome, label, parameter in own.entries:
        default = parameter.default_prior(scales.residual_variances[outcome])
        matcher.choose([parameter.name], default, _labelled(label), parameter.label)
    if loading.full_nugget:
        matcher.choose_covariance("Psi", _CORRELATIONS, None, [*map(_labelled, loading.outcome_labels)])


def _choose_for_groups(matcher: PriorMatcher, groups: GroupLayout, family: Family, scales: Scales) -> None:
    for block in groups.blocks:
        residual_variance = scales.residual_variances[block.predictor]
        for slope, mean_square in zip(block.slope_labels, block.effect.mean_squares, strict=True):
            default = family.of_outcome(block.outcome).group_prior(mean_square, residual_variance)
            matcher.choose([VARIANCE], default, block.owner, slope)


def _choose_for_terms(matcher: PriorMatcher, layout: penalties.Penalties, scales: Scales) -> None:
    """A term is expected to hold as much variance as is left over, which on the scale of a link counts as 1."""
    for block in layout.blocks:
        centre = np.log(np.nan_to_num(scales.residual_variances[block.predictor], nan=1.0))
        matcher.choose([penalties.VARIANCE], f"LogN({centre:.12g},{_TERM_LOG_VARIANCE:g})", block.owner)


def _choose_for_coefficients(matcher: PriorMatcher, designs: Sequence[Design], loading: Loading) -> None:
    for predictor, label in enumerate(loading.predictors):
        for coefficient, default in designs[loading.outcome_of(predictor)].default_priors.items():
            matcher.choose_coefficient(label, coefficient, default)


def _refuse_unmatched(matcher: PriorMatcher, family: Family, loading: Loading) -> None:
    """Refuse a prior that no parameter took. One for a process that is left out has had a warning from `Model`."""
    for name in matcher.unmatched:
        if loading.spatial or stem(name) not in PROCESS_PARAMETERS:
            known = listing(matcher.priors, most=30)
            raise InputError(f"There is a prior for {name}, but the parameters are {known}.{family.note_on_parameters}")


def _labelled(label: str | None) -> Layer:
    """Stands in for a layer, to name and match a parameter that belongs to none and has at most one label."""
    return Layer(predictor=0, class_label=None, outcome=label, coefficient=None)
