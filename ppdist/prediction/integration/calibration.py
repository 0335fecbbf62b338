"""How fine the approximations of the integrated prediction must be, which each finds by checking itself at probes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ppdist.core.distributions.near_normal import NearNormal
from ppdist.core.jit import Array
from ppdist.model.formula.levels import level_number
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.conditionals import Conditionals, Piece
from ppdist.prediction.integration.fields import MomentFields, Tolerance
from ppdist.prediction.integration.moments import Moments
from ppdist.prediction.interpolation.snapping import halved, members_of
from ppdist.prediction.request import PredictionRequest

# The counts are round numbers, which trade the thoroughness of a check against the time that it takes.
_TYPICAL_ROWS = 64
# Each draw that is checked costs a factorisation. But the errors of a node's draws largely cancel, so a check of few
# would overstate them. Up to `_FEW_NODES` get the first of these counts, and more get the second.
_CHECKED_DRAWS = (64, 512)
_FEW_NODES = 4
_FEWEST_PER_NODE = 3  # draws. With fewer, the direct formula costs little more than the nodes do.
_EXCEPTED_SPACINGS = 0.3  # the radius around the anchors that may be excepted, which is about 6% of the area among them
_LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)  # of the quantiles by which a mixture is checked
_WORST_OVER_TYPICAL = 3.0  # the tolerance holds for the root mean square over the probes, and thrice it for each
# More groups make a slower map, so each fourfold must be this much more needed, as a share of the tolerance.
_SLACK_PER_STEP = 0.25
# An exponential's SD with a larger relative Monte Carlo error rests on a few draws, and is no standard to judge by.
_KNOWN_SD = 0.1


def typical_rows(request: PredictionRequest) -> Array:
    """A (columns, rows) design with made-up covariates within the plots' ranges, most of them near the middle."""
    rng = np.random.default_rng(0)
    model = request.model
    data = {name: np.ones(_TYPICAL_ROWS) for name in (*request.columns, *model.locating_columns)}
    for design in request.designs:
        for name, (low, high) in design.ranges.items():
            data[name] = low + (high - low) * rng.beta(2, 2, _TYPICAL_ROWS)
        for name, levels in design.levels.items():
            numbers = [level_number(level) for level in levels]
            data[name] = rng.choice(np.array(levels, object) if None in numbers else np.array(numbers), _TYPICAL_ROWS)
    for effect in filter(request.site_columns.names_groups, request.site_columns.effects):
        groups = np.array(effect.groups, object)[rng.integers(len(effect.groups), size=_TYPICAL_ROWS)]
        data |= {
            name: own
            for name, own in zip(effect.written.columns, groups.T, strict=True)
            if name not in request.covariates
        }
    rows = request.design_at(data, _TYPICAL_ROWS)
    is_defined = np.isfinite(rows).all(axis=1)
    return np.ascontiguousarray(rows[is_defined].T if is_defined.any() else np.nan_to_num(rows, posinf=0, neginf=0).T)


@dataclass(frozen=True)
class Nodes:
    """How the covariance parameters are approximated."""

    count: int | None = None  # None stands for the direct formula
    radius: float = 0.0  # around each anchor, within which the formula is direct all the same


def fewest_nodes(
    fields_of: Callable[[Draws, int | None], MomentFields],
    draws: Draws,
    tolerance: Tolerance,
    unmagnified: float,
    group_coefficients: int,
) -> Nodes:
    """The fewest nodes of the covariance parameters that leave the fields within the tolerance of the direct ones.

    The two are compared for some of the draws. If no number serves all places, those near the anchors are excepted.
    Where the next finer formula is not affordable, the `unmagnified` tolerance will do. That holds on the scale of the
    linear predictor, and is a fifth of the Monte Carlo error of 1,000 draws.
    """

    @functools.cache
    def direct(draw_count: int) -> tuple[Array, Array]:
        fields = fields_of(draws.thin(draw_count), None)
        probes = fields.conditionals.probes()
        probes = probes.compress(~fields.conditionals.are_hard(probes, radius=0.0), axis=1)
        return probes, fields.statistics(fields(probes, np.float64))

    fallback = Nodes()
    # The fields regress the coefficients out, which takes as many draws as there are of those.
    coefficients = draws.beta.shape[1] + group_coefficients
    most = min(len(draws), _CHECKED_DRAWS[-1]) // _FEWEST_PER_NODE
    count = 1
    while count <= most:
        draw_count = min(_CHECKED_DRAWS[count > _FEW_NODES] + coefficients, len(draws))
        probes, (means, variances) = direct(draw_count)
        fields = fields_of(draws.thin(draw_count), count)
        mean_errors, variance_errors = np.abs(fields.statistics(fields(probes, np.float64)) - [means, variances])
        next_count = 2 * count if 2 * count <= most else len(draws)
        can_refine = next_count <= fields.conditionals.affordable_nodes
        allowed = tolerance(np.sqrt(variances.max(axis=0))) if can_refine else unmagnified
        passes = (mean_errors * np.sqrt(variances) + variance_errors <= allowed * variances).all(axis=0)
        if passes.all():
            return Nodes(count)
        if fallback.count is None and count > _FEW_NODES:
            radius = _EXCEPTED_SPACINGS * fields.conditionals.anchor_spacing
            if (passes | fields.conditionals.are_hard(probes, radius)).all():
                fallback = Nodes(count, radius)
        count *= 2
    return fallback


@dataclass(frozen=True)
class MixtureCheck:
    """Compares a few nearly normal groups of draws with the whole mixture over the draws, at probes."""

    conditionals: Conditionals
    rows: Array  # from `typical_rows`
    tolerance: float  # in predictive SDs, beyond the Monte Carlo error that the draws themselves have

    @functools.cached_property
    def _pieces(self) -> list[tuple[Piece, Array]]:
        """The conditionals at the probes, each with a design of typical rows."""
        pieces = self.conditionals.pieces(self.conditionals.probes(), np.float64)
        return [(piece, self.rows[:, piece.members % self.rows.shape[1]]) for piece in pieces]

    def fewest_groups(self, whole: Moments, *, is_exponential: bool) -> list[Array] | None:
        """The fewest groups of draws that pass for all forms of `whole`, which has its draws in one group.

        If none pass, it is the most groups that those moments can have, or None if they cannot be grouped at all.
        """
        mixtures = [self._mixture(whole, j) for j in range(len(whole.forms))]
        for step, count in enumerate(whole.group_counts):
            groups = _grouped(mixtures, count)
            moments = whole.regrouped(groups)
            errors = [
                self._error(self._approximation(moments, j), *mixture, is_exponential=is_exponential)
                for j, mixture in enumerate(mixtures)
            ]
            if max(errors) <= 1 + _SLACK_PER_STEP * step:
                return groups
        return groups if len(whole.group_counts) > 1 else None

    def _mixture(self, moments: Moments, form: int) -> tuple[Array, Array]:
        means, variances = zip(*(moments.mixture(form, *pair) for pair in self._pieces), strict=True)
        return np.hstack(means), np.hstack(variances)

    def _approximation(self, moments: Moments, form: int) -> NearNormal:
        fields = np.hstack([moments.fields(piece) for piece, _ in self._pieces])
        return moments.at(fields, np.hstack([design for _, design in self._pieces])).marginal(form)

    def _error(self, approximation: NearNormal, means: Array, variances: Array, *, is_exponential: bool) -> float:
        """The approximation's error, as a multiple of what is allowed."""
        with np.errstate(all="ignore"):
            comparisons = _quantile_errors(approximation, means, variances)
            if is_exponential:
                comparisons += _exponential_errors(approximation, means, variances)
            ratios = np.nan_to_num([error / (self.tolerance + noise) for error, noise in comparisons], posinf=1e9)
        return float(max(np.sqrt(np.square(ratios).mean(axis=1)).max(), np.abs(ratios).max() / _WORST_OVER_TYPICAL))


def _grouped(mixtures: list[tuple[Array, Array]], count: int) -> list[Array]:
    """Divide the draws by their variances, which give a mixture its tails, or by their levels if they have none."""
    keys = np.transpose(
        [np.log(each.mean(axis=1)) if np.ptp(each, axis=0).any() else means.mean(axis=1) for means, each in mixtures]
    )
    largest = 2 ** (len(keys).bit_length() - 1)
    return members_of(halved(keys, min(count, largest)))


def _quantile_errors(approximation: NearNormal, means: Array, variances: Array) -> list[tuple[Array, Array]]:
    """For each of the `_LEVELS`, the error of that quantile at each probe, and its Monte Carlo error, in SDs."""
    comparisons = []
    for level, quantile in zip(_LEVELS, approximation.quantiles(_LEVELS), strict=True):
        below = ndtr((quantile - means) / np.maximum(np.sqrt(variances), 1e-150))
        density = np.exp(-(ndtri(level) ** 2) / 2) / (2 * np.pi) ** 0.5
        # A quantile beyond all draws is no surer than one draw's share.
        noise = np.maximum(below.std(axis=0), np.sqrt(level * (1 - level)) * _share_between(means, variances))
        comparisons.append(((below.mean(axis=0) - level) / density, noise / len(means) ** 0.5 / density))
    return comparisons


def _share_between(means: Array, variances: Array) -> Array:
    """The share of a mixture's variance that lies between its components."""
    between = means.var(axis=0)
    return np.asarray(between / (between + variances.mean(axis=0)))


def _exponential_errors(approximation: NearNormal, means: Array, variances: Array) -> list[tuple[Array, Array]]:
    """The same for the mean and the SD of the exponential, which depend on the far tail."""
    centre = means.mean(axis=0)
    centred = replace(approximation, mean=approximation.mean - centre)
    mean, variance = centred.pooled(centred.exponential_moments())
    first = np.exp(means - centre + variances / 2)
    second = np.square(first) * np.expm1(variances) + np.square(first - first.mean(axis=0))
    sd = np.sqrt(second.mean(axis=0))
    unit = np.minimum(sd, first.mean(axis=0))  # a long tail's huge SD must not excuse a wrong mean
    root = len(means) ** 0.5
    sd_noise = second.std(axis=0) / root / (2 * sd**2)
    return [
        ((mean - first.mean(axis=0)) / unit, first.std(axis=0) / root / unit),
        (np.sqrt(variance) / sd - 1, np.where(sd_noise < _KNOWN_SD, sd_noise, np.inf)),
    ]
