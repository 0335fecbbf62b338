"""The work that sums one tile over its zones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Window, window_shape
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.stores.store import Store
from ppdist.io.zones.shares import Zones
from ppdist.jobs.summing.findings import Findings, Sums, put_findings
from ppdist.jobs.summing.recipe import TotalsRecipe
from ppdist.model.formula.levels import positions_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation import zone_sample
from ppdist.prediction.simulation.zone_sample import ZonePiece
from ppdist.prepare.groupings import new_group_warnings
from ppdist.prepare.pixels.sites import PixelBlock, TileSites

_MOST_NAMED = 5  # unseen classes of a covariate, from one tile: as many as the warning lists
# Where a zone's pixels in a tile are sampled, as shares of their list: once in each of 2,000 runs, at a place that
# follows no pattern of the raster. The share outside the area of applicability then has an error of at most 1%.
_SAMPLE = (np.arange(2000) + np.arange(2000) * 0.6180339887 % 1) / 2000
# What became of a pixel. A mapped one may have a covariate outside the plots' range, or even far outside it.
_NODATA, _UNSEEN, _UNDEFINED, _MAPPED, _OUTSIDE, _EXTRAPOLATED = _STATES = range(6)


class _Overlap(NamedTuple):
    """One zone within a tile."""

    key: int
    pixels: Array  # their numbers in the tile, row by row
    shares: Array  # of each that is in the zone


@dataclass(frozen=True)
class TileSumming:
    """The `TileWork` of one slice of the totals."""

    recipe: TotalsRecipe
    stack: RasterStack
    zones: Zones
    unit: float  # of areas, in square metres
    store: Store | None  # in which each tile leaves its findings, so that an interrupted job can go on

    def crop(self, window: Window) -> "TileSumming":
        return replace(self, stack=self.stack.crop(window), zones=self.zones.crop(window))

    def __call__(self, number: int, window: Window) -> tuple[Findings, bool]:
        findings = self._findings(window)
        if self.store is not None:
            put_findings(self.store, number, findings)
        return findings, any(sums.mapped for sums in findings.sums.values())

    def _findings(self, window: Window) -> Findings:
        findings = Findings()
        overlaps = self._overlaps(window, findings.warnings)
        if not overlaps:
            return findings
        request = self.recipe.request()
        nothing = Sums.of_nothing(request.description.size, self.recipe.map.draws)
        findings.sums = {overlap.key: nothing for overlap in overlaps}
        states = np.full(window_shape(window), _NODATA, np.uint8)
        tile = self.stack.read(window, findings.warnings)
        if tile is not None:
            tile_sites = TileSites(request, tile, window, self.stack.grid)
            in_a_zone = np.zeros(states.shape, bool)
            for overlap in overlaps:
                in_a_zone.ravel()[overlap.pixels] = True
            areas = self.stack.grid.areas_in(window) / self.unit
            for block in tile_sites.blocks(in_a_zone):
                assert block.sites.outside is not None and block.sites.extrapolated is not None
                block.put(
                    np.where(block.sites.extrapolated, _EXTRAPOLATED, _MAPPED + (block.sites.outside > 0)), states
                )
                findings.add(self._sum_block(block, overlaps, areas))
            left_out = in_a_zone & tile_sites.valid & (states == _NODATA)
            if left_out.any():
                is_unseen, findings.unseen = _unseen(request, tile_sites, left_out)
                states[left_out] = np.where(is_unseen, _UNSEEN, _UNDEFINED)
            if self.recipe.applicability:
                for key, count in self._count_inapplicable(tile_sites, overlaps, states >= _MAPPED).items():
                    findings.sums[key] = replace(findings.sums[key], inapplicable=count)
        for key, pixels, shares in overlaps:
            findings.sums[key] = _with_counts(
                findings.sums[key], np.bincount(states.ravel()[pixels], shares, len(_STATES))
            )
        return findings

    def _count_inapplicable(self, tile_sites: TileSites, overlaps: list[_Overlap], mapped: Array) -> dict[int, float]:
        """Each zone's pixels outside the area of applicability, as estimated from an even sample of them."""
        samples = {}
        chosen = np.zeros(mapped.shape, bool)
        for key, pixels, shares in overlaps:
            own = np.flatnonzero(mapped.ravel()[pixels])
            if len(own):
                is_large = len(own) > len(_SAMPLE)
                sample = own[(_SAMPLE * len(own)).astype(int)] if is_large else own
                samples[key] = pixels[sample], shares[sample] * shares[own].sum() / shares[sample].sum()
                chosen.ravel()[pixels[sample]] = True
        flags = np.zeros(mapped.shape, bool)
        if samples:
            flags[chosen] = self.recipe.are_inapplicable(tile_sites.data(chosen), int(chosen.sum()))
        return {key: float(weights @ flags.ravel()[pixels]) for key, (pixels, weights) in samples.items()}

    def _overlaps(self, window: Window, warnings: set[str]) -> list[_Overlap]:
        """The zones that have any pixel of a window that is not masked."""
        keys, pixels, shares = self.zones.crop(window).shares(window)
        unmasked = self.stack.unmasked(window, warnings)
        if not unmasked.all():
            kept = np.broadcast_to(unmasked, window_shape(window)).ravel()[pixels]
            keys, pixels, shares = keys[kept], pixels[kept], shares[kept]
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, pixels, shares = keys[order], pixels[order], shares[order]
        starts = np.flatnonzero(keys[1:] != keys[:-1]) + 1
        parts = zip(*(np.split(values, starts) for values in (keys, pixels, shares)), strict=True)
        return [_Overlap(int(own_keys[0]), *rest) for own_keys, *rest in parts if len(own_keys)]

    def _sum_block(self, block: PixelBlock, overlaps: list[_Overlap], areas: Array) -> Findings:
        """Each zone's area, mean and draws within a block. `areas` are those of the tile's pixels."""
        sites = block.sites
        site_numbers = np.full(areas.shape, -1)
        block.put(np.arange(len(sites)), site_numbers)
        pieces = {}
        for key, pixels, shares in overlaps:
            members = site_numbers.ravel()[pixels]
            weights = shares * areas.ravel()[pixels]
            counts = (members >= 0) & (weights > 0)
            if counts.any():
                pieces[key] = ZonePiece(members[counts], weights[counts])

        for_means, joint = self.recipe.predictors()
        moments = for_means.means_and_sds(sites)
        if joint.request.needs.uses_area:
            sites = sites.with_sizes(areas[block.part][block.flags])
        recipe = self.recipe.map
        if recipe.extras.keep_draws:  # which users may add up between zones, draw by draw
            draws = zone_sample.every_pixel(joint, sites, list(pieces.values()), recipe.draws)
        else:
            draws = zone_sample.sampled(joint, sites, list(pieces.values()), moments, recipe.draws, recipe.seed)
        findings = Findings(warnings=new_group_warnings(joint.request, sites))
        for (key, piece), (totals, excess) in zip(pieces.items(), draws, strict=True):
            findings.sums[key] = Sums(totals, piece.total(moments[0]), excess, area=float(piece.areas.sum()))
        return findings


def _with_counts(sums: Sums, by_state: Array) -> Sums:
    """Fill in the counts of a zone's pixels, from the sum of their shares in each state."""
    return replace(
        sums,
        all_pixels=float(by_state.sum()),
        mapped=float(by_state[_MAPPED:].sum()),
        outside=float(by_state[_OUTSIDE:].sum()),
        extrapolated=float(by_state[_EXTRAPOLATED]),
        unseen=float(by_state[_UNSEEN]),
        undefined=float(by_state[_UNDEFINED]),
    )


def _unseen(request: PredictionRequest, tile_sites: TileSites, chosen: Array) -> tuple[Array, set[str]]:
    """Flag those of the `chosen` pixels that have a class or a region that no plot had, and name some such classes."""
    flags = np.zeros(chosen.sum(), dtype=bool)
    named: set[str] = set()
    for data in tile_sites.data(chosen):
        for name, levels in request.required_labels:
            is_new = positions_of(data[name], levels) < 0
            codes = np.sort(pd.unique(data[name][is_new]))[:_MOST_NAMED]
            named |= {f"{name}={code if isinstance(code, str) else format(code, '.10g')}" for code in codes}
            flags |= is_new
    return flags, named
