"""The draws of a zone's total, from joint draws at a sample of its pixels.

The mean of a total is the sum of the map's means, so the sample has only to give each draw's deviation from it. The
pixels are lined up along a space-filling curve, and cut into strata with equal sums of area × SD. Two are drawn from
each stratum, in proportion to that product. The differences within those pairs measure the error of sampling. The
sample grows until that error is small, and the variance that it still adds is taken out of the zone's draws at the end.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.prediction.base import SamplingPredictor
from ppdist.prediction.sites import Sites

# All of these are round numbers.
_FEW_PIXELS = 64  # a piece with no more is drawn at every pixel
_FIRST_STRATA = 3  # times the fourth root of a piece's pixels
_LEAST_SIZE = 0.2  # of a pixel, as a share of the mean size, so that none has a huge weight
_LARGEST_EXCESS = 1 / 3  # the share of a piece's variance that may come from sampling, before it is taken out
_LARGEST_SD_ERROR = 0.03  # relative, from which pixels happen to be in the sample
_GROWTH_MARGIN = 1.5
# An outcome that differs within fewer pairs and draws than this is all but absent, or all but certain. Its variance
# could take every pixel of a large piece to measure, and is small there. So it gets a fixed number of strata.
_RARE = 0.002
_RARE_STRATA = 1024
_ATOM = 0.1  # the share of draws with the same least or greatest total, from which they are not shifted
_HELD_VALUES = 16_000_000  # labels × pixels × draws of the samples that are evaluated together: 64 MB
_LEAST_VARIANCE_SHARE = 0.1  # that is left when the excess is taken out
_CURVE_SIDE = 512  # of the squares that the curve fills


class ZonePiece(NamedTuple):
    """The part of a zone that lies among one set of sites."""

    members: Array  # the sites' indices
    areas: Array  # of each, within the zone

    def total(self, values: Array) -> Array:
        """The sums over the piece of (labels, sites) values for one unit of area."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(values.take(self.members, axis=1) @ self.areas)


class PieceDraws(NamedTuple):
    totals: Array  # (labels, draws)
    excess: Array  # (labels, labels): the covariance that sampling has added to them


def every_pixel(
    predictor: SamplingPredictor, sites: Sites, pieces: Sequence[ZonePiece], draws: int
) -> list[PieceDraws]:
    """Sum the joint draws at all pixels of each piece."""
    labels = predictor.request.description.size
    totals = np.zeros((len(pieces), labels, draws))
    if pieces:
        used, positions = np.unique(np.concatenate([piece.members for piece in pieces]), return_inverse=True)
        numbers = np.repeat(np.arange(len(pieces)), [len(piece.members) for piece in pieces])
        areas = csr_array((np.concatenate([piece.areas for piece in pieces]), (positions, numbers)))
        for members, sample in predictor.sample(sites[used]):
            weights = areas[members]
            touched, columns = np.unique(weights.indices, return_inverse=True)  # the few pieces that this block has
            summing = csr_array((weights.data, columns, weights.indptr), shape=(len(members), len(touched))).T
            for label, values in enumerate(sample.values):
                totals[touched, label] += summing @ values
    return [PieceDraws(each, np.zeros((labels, labels))) for each in totals]


def sampled(
    predictor: SamplingPredictor, sites: Sites, pieces: Sequence[ZonePiece], moments: Array, draws: int, seed: int
) -> list[PieceDraws]:
    """Draw each piece's totals from a sample. `moments` are the map's (2, labels, sites) means and SDs."""
    assert sites.pixels is not None
    means, sds = moments
    sizes = _relative_sizes(np.where(np.isfinite(sds), sds, np.abs(means)))  # an SD overflows before its mean does
    along_curve = _curve()[sites.pixels.rows % _CURVE_SIDE, sites.pixels.columns % _CURVE_SIDE]
    most_strata = max(_HELD_VALUES // (2 * len(means) * draws), _FEW_PIXELS)
    pending = {
        number: _Design.of(piece, sizes, along_curve)
        for number, piece in enumerate(pieces)
        if len(piece.members) > _FEW_PIXELS
    }
    found: dict[int, PieceDraws] = {}
    while pending:
        for batch in _batches(pending, most_strata):
            picks = [pending[number].picks(seed) for number in batch]
            for number, (members, weights), values in zip(
                batch, picks, _values_at(predictor, sites, picks), strict=True
            ):
                design = pending.pop(number)
                estimate = _Estimate(values, weights)
                strata = min(estimate.wanted_strata(), most_strata)
                if strata <= design.strata:
                    at_sample = ZonePiece(members.ravel(), weights.ravel()).total(means)
                    found[number] = _recentred(estimate.draws, pieces[number].total(means), at_sample)
                elif 4 * strata < len(design.members):
                    pending[number] = design.with_strata(strata)
    rest = [number for number in range(len(pieces)) if number not in found]
    for number, whole in zip(rest, every_pixel(predictor, sites, [pieces[k] for k in rest], draws), strict=True):
        total = pieces[number].total(means)
        # The draws of a few pixels keep their own values, such as whole counts.
        found[number] = _recentred(whole, total, total) if len(pieces[number].members) > _FEW_PIXELS else whole
    return [found[number] for number in range(len(pieces))]


def without_excess(totals: Array, excess: Array) -> Array:
    """Shrink a zone's (labels, draws) totals to the covariance that they would have without that of sampling.

    Linear relations between the labels stay, as when the classes' areas sum to the zone's.
    """
    usable = np.isfinite(totals).all(axis=1) & np.isfinite(excess.diagonal()) & (np.ptp(totals, axis=1) > 0)
    usable &= ~_has_atom(totals)  # whose value is not to be moved
    if not excess[usable][:, usable].any():
        return totals
    centre = totals[usable].mean(axis=1, keepdims=True)
    sds = totals[usable].std(axis=1, keepdims=True)
    scores = (totals[usable] - centre) / sds
    variances, axes = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    kept = variances > 1e-8  # the others are those relations, up to rounding in float32
    whitening = axes[:, kept] / np.sqrt(variances[kept])
    shares, directions = np.linalg.eigh(whitening.T @ (excess[usable][:, usable] / sds / sds.T) @ whitening)
    steps = np.sqrt(np.clip(1 - shares, _LEAST_VARIANCE_SHARE, 1)) - 1
    change = (whitening * variances[kept]) @ (directions * steps) @ directions.T @ whitening.T @ scores
    shrunk = totals.copy()
    shrunk[usable] = np.maximum(
        shrunk[usable] + sds * change, np.where(totals[usable].min(axis=1) < 0, -np.inf, 0)[:, None]
    )
    return shrunk


@dataclass(frozen=True)
class _Design:
    """How one piece is sampled."""

    members: Array  # along the curve
    sizes: Array  # of each, for one unit of area
    cumulative: Array  # the sums of area × size, up to and with each
    strata: int

    @classmethod
    def of(cls, piece: ZonePiece, sizes: Array, along_curve: Array) -> "_Design":
        order = np.argsort(along_curve[piece.members])
        members = piece.members[order]
        own_sizes = sizes[members]
        strata = round(_FIRST_STRATA * len(members) ** 0.25)
        return cls(members, own_sizes, np.cumsum(piece.areas[order] * own_sizes), strata)

    def with_strata(self, strata: int) -> "_Design":
        return _Design(self.members, self.sizes, self.cumulative, strata)

    def picks(self, seed: int) -> tuple[Array, Array]:
        """The (2, strata) sites that are drawn, and the areas that they stand for."""
        rng = np.random.default_rng([seed, self.strata, self.members[0]])
        step = self.cumulative[-1] / self.strata
        positions = np.searchsorted(self.cumulative, step * (np.arange(self.strata) + rng.random((2, self.strata))))
        positions = np.minimum(positions, len(self.members) - 1)
        return self.members[positions], step / 2 / self.sizes[positions]


class _Estimate:
    """What one sample says of a piece's totals."""

    def __init__(self, values: Array, weights: Array) -> None:
        """`values` are the (labels, 2, strata, draws) joint draws, and `weights` the areas that they stand for."""
        self._strata = values.shape[2]
        self._is_rare = (values[:, 0] != values[:, 1]).mean(axis=(1, 2)) < _RARE
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = values * weights.astype(values.dtype)[..., None]
            self._totals = weighted.sum(axis=(1, 2), dtype=np.float64)
            differences = np.subtract(weighted[:, 0], weighted[:, 1], dtype=np.float64)
            differences -= differences.mean(axis=2, keepdims=True)
            draws = values.shape[3]
            flat = differences.reshape(len(values), -1)
            self._excess = flat @ flat.T / draws
            deviations = self._totals - self._totals.mean(axis=1, keepdims=True)
            self._variances = np.square(deviations).mean(axis=1)
            # The variance of the totals' own variance, over the choice of pixels, is four times this.
            self._leverage = np.square(differences @ deviations[..., None] / draws).sum(axis=(1, 2))

    @property
    def draws(self) -> PieceDraws:
        return PieceDraws(self._totals, self._excess)

    def wanted_strata(self) -> int:
        """The number of strata that the sample should have, which is its own if it will do."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            share = self._excess.diagonal() / self._variances
            for_excess = share / np.maximum(1 - share, _LEAST_VARIANCE_SHARE) * (1 / _LARGEST_EXCESS - 1)
            by_chance = share / self._totals.shape[1]  # what the draws' own noise adds to the leverage
            for_sd = (self._leverage / np.square(self._variances) - by_chance) / _LARGEST_SD_ERROR**2
        needed = np.nan_to_num(np.fmax(for_excess, for_sd), posinf=0)[~self._is_rare].max(initial=0)
        strata = self._strata if needed <= 1 else math.ceil(_GROWTH_MARGIN * needed * self._strata)
        return max(strata, _RARE_STRATA) if self._is_rare.any() else strata


def _recentred(draws: PieceDraws, means: Array, at_sample: Array) -> PieceDraws:
    """Move the totals to the sums of the map's `means`. `at_sample` is what the sampled pixels make of those sums.

    Usually the draws are shifted to have that mean. But a shift would take the zeros from a rare outcome, and the lower
    tail from one with a long upper tail. Such totals are only scaled, by the error of the sample in the map's means.
    """
    totals = draws.totals
    is_positive = totals.min(axis=1) >= 0
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        own_means = totals.mean(axis=1)
        sds = totals.std(axis=1)
        is_skewed = (2 * sds > own_means) | (np.abs(at_sample - own_means) > sds)
        is_scaled = is_positive & (_has_atom(totals) | is_skewed)
        factors = np.where(is_scaled & (at_sample > 0) & (means >= 0), means / at_sample, 1.0)
        moved = factors[:, None] * totals + np.where(is_scaled, 0, means - own_means)[:, None]
    moved = np.where(is_positive[:, None], np.maximum(moved, 0), moved)
    return PieceDraws(moved, draws.excess * np.outer(factors, factors))


def _has_atom(totals: Array) -> Array:
    """Flag the labels that have the same least or greatest total in many draws, as a rare outcome has zero."""
    ends = np.array([totals.min(axis=1), totals.max(axis=1)])
    return np.asarray(((totals == ends[..., None]).sum(axis=2) > max(_ATOM * totals.shape[1], 1)).any(axis=0))


def _relative_sizes(sds: Array) -> Array:
    """Each site's share of the labels' summed SDs, in which each label counts alike, with a floor."""
    finite = np.nan_to_num(sds, posinf=0)
    return np.asarray((finite / np.maximum(finite.mean(axis=1, keepdims=True), 1e-300)).mean(axis=0) + _LEAST_SIZE)


def _batches(designs: dict[int, _Design], most_strata: int) -> list[list[int]]:
    """The numbers of the designs, in batches with at most this many strata in all."""
    batches: list[list[int]] = []
    room = 0
    for number, design in designs.items():
        if design.strata > room:
            batches.append([])
            room = most_strata
        batches[-1].append(number)
        room -= design.strata
    return batches


def _values_at(predictor: SamplingPredictor, sites: Sites, picks: list[tuple[Array, Array]]) -> Iterator[Array]:
    """The (labels, 2, strata, draws) joint draws at each set of picks."""
    used = np.unique(np.concatenate([members.ravel() for members, _ in picks]))
    values = None
    for members, sample in predictor.sample(sites[used].as_points()):
        if values is None:
            values = np.empty((len(sample.values), len(used), sample.values.shape[2]), sample.values.dtype)
        values[:, members] = sample.values
    assert values is not None
    return (values[:, np.searchsorted(used, members)] for members, _ in picks)


@functools.cache
def _curve() -> Array:
    """The position of each pixel of a square along Morton's curve, which interleaves the bits of row and column."""
    numbers = np.arange(_CURVE_SIDE, dtype=np.int32)
    spread = sum(((numbers >> bit) & 1) << (2 * bit) for bit in range(_CURVE_SIDE.bit_length()))
    return np.asarray(2 * np.asarray(spread)[:, None] + spread)
