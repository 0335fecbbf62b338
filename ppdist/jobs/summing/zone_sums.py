"""The task that sums one tile's draws over its zones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Window
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.zones.shares import Zones
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.model.formula.levels import positions_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sampling import BasePredictor
from ppdist.prediction.sites import Sites
from ppdist.prepare.pixels.sites import TileSites

_MOST_NAMED = 5  # unseen classes of a covariate, from one tile: as many as the warning lists
_PIXEL_SUMS = ("area", "mapped", "outside", "extrapolated", "unseen", "undefined")  # the fields of `Sums` so found


@dataclass(frozen=True)
class Sums:
    """The sums of one zone. All but the first two count pixels, each by its share in the zone."""

    totals: Array  # (labels, draws)
    area: float = 0.0  # that is mapped
    all_pixels: float = 0.0  # mapped or not
    mapped: float = 0.0
    outside: float = 0.0  # mapped, with a covariate outside the plots' range
    extrapolated: float = 0.0  # mapped, with a covariate far outside it
    unseen: float = 0.0  # not mapped, because of a class or a region that no plot had
    undefined: float = 0.0  # not mapped, because of a value that a transform, an exposure or trials forbid

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})


@dataclass
class Findings:
    """What a part of the map adds to the totals, and what a user should be told of it."""

    sums: dict[int, Sums] = field(default_factory=dict)  # by each zone's key
    warnings: set[str] = field(default_factory=set)
    unseen: set[str] = field(default_factory=set)  # classes that no plot had, such as "cover=3"

    def add(self, other: "Findings") -> None:
        for key, sums in other.sums.items():
            self.sums[key] = self.sums[key] + sums if key in self.sums else sums
        self.warnings |= other.warnings
        self.unseen |= other.unseen


def sum_tile(recipe: Recipe, stack: RasterStack, zones: Zones, window: Window, unit: float) -> Findings:
    """Sum a tile's pixels over the zones that they are in. `unit` is that of areas, in square metres."""
    findings = Findings()
    height, width = (part.stop - part.start for part in window)
    keys, pixels, shares = zones.shares(window)
    unmasked = np.broadcast_to(stack.unmasked(window, findings.warnings), (height, width)).ravel()[pixels]
    if not unmasked.any():
        return findings
    keys, zone_numbers = np.unique(keys[unmasked], return_inverse=True)
    membership = csr_array((shares[unmasked], (pixels[unmasked], zone_numbers)), shape=(height * width, len(keys)))

    ((request, predictor),) = recipe.predictors()
    totals = np.zeros((len(keys), request.description.size, recipe.draws))
    stacked = np.zeros((len(_PIXEL_SUMS), height, width))
    layers = dict(zip(_PIXEL_SUMS, stacked, strict=True))
    tile = stack.read(window, findings.warnings)
    if tile is not None:
        tile_sites = TileSites(request, tile, window, stack.grid)
        in_a_zone = np.diff(membership.indptr).reshape(height, width) > 0
        for sites in tile_sites.strips(in_a_zone):
            assert sites.pixels is not None and sites.outside is not None
            rows, columns = tile_sites.positions(sites)
            areas = layers["area"]
            areas[rows, columns] = stack.grid.areas(sites.pixels.rows, sites.pixels.columns) / unit
            layers["mapped"][rows, columns] = 1
            layers["outside"][rows, columns] = sites.outside > 0
            layers["extrapolated"][rows, columns] = sites.extrapolated
            _add_strip(totals, predictor, sites, membership[rows * width + columns], areas[rows, columns])
        left_out = in_a_zone & tile_sites.valid & (layers["mapped"] == 0)
        if left_out.any():
            is_unseen, findings.unseen = _unseen(request, tile_sites, left_out)
            layers["unseen"][left_out] = is_unseen
            layers["undefined"][left_out] = ~is_unseen

    zone_sums = (membership.T @ stacked.reshape(len(stacked), -1).T).tolist()
    all_pixels = membership.sum(axis=0).tolist()
    for zone, key in enumerate(keys.tolist()):
        by_name = dict(zip(_PIXEL_SUMS, zone_sums[zone], strict=True))
        findings.sums[key] = Sums(totals[zone], all_pixels=float(all_pixels[zone]), **by_name)
    return findings


def _add_strip(totals: Array, predictor: BasePredictor, sites: Sites, shares: csr_array, areas: Array) -> None:
    """Add a strip's draws to the (zones, labels, draws) totals. `shares` is (pixels, zones)."""
    if predictor.request.needs.uses_area:
        sites = sites.with_sizes(areas)
    strip_weights = csr_array(shares * areas[:, None])
    for members, sample in predictor.sample(sites):
        weights = strip_weights[members]
        zones, positions = np.unique(weights.indices, return_inverse=True)  # the few zones that this block touches
        summing = csr_array((weights.data, positions, weights.indptr), shape=(len(members), len(zones))).T
        for label, values in enumerate(sample.values):
            totals[zones, label] += summing @ values


def _unseen(request: PredictionRequest, tile_sites: TileSites, chosen: Array) -> tuple[Array, set[str]]:
    """Flag those of the `chosen` pixels that have a class or a region that no plot had, and name some such classes."""
    flags = np.zeros(chosen.sum(), dtype=bool)
    named: set[str] = set()
    for data in tile_sites.data(chosen):
        for name, levels in request.label_columns.items():
            is_new = positions_of(data[name], levels) < 0
            codes = np.sort(pd.unique(data[name][is_new]))[:_MOST_NAMED]
            named |= {f"{name}={code if isinstance(code, str) else format(code, '.10g')}" for code in codes}
            flags |= is_new
    return flags, named
