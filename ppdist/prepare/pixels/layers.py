"""The layers that a map reads: a band for each covariate at each time, screened for gaps and put on the map's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.errors import InputError, listing, warn
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.grid import Grid
from ppdist.io.rasters.layers import Band, Layer
from ppdist.io.rasters.screened_layers import ScreenedLayer
from ppdist.io.rasters.series import Series
from ppdist.io.rasters.stack import BEFORE, VALID, RasterStack
from ppdist.io.rasters.warping import WarpedBand
from ppdist.io.zones.gridless import Gridless, split_gridless
from ppdist.model.frozen import Nodata
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.covariates import matched_gridless
from ppdist.prepare.groupings import report_unnamed_groups
from ppdist.prepare.raster_categories import are_words, class_names, words_of
from ppdist.progress import log


@dataclass(frozen=True)
class MapBands:
    """The bands of a map, each on its own grid. A band's key is its covariate, with the time if it changes."""

    request: PredictionRequest
    catalogue: Catalogue
    bands: dict[str, Band]
    covariates: dict[str, str]  # the covariate that each key stands for
    timed: list[dict[str, str]]  # for each slice of the map, the key of each covariate that changes with time
    gridless: dict[str, Gridless]  # the covariates that are constants or polygons

    @classmethod
    def of(cls, request: PredictionRequest, rasters: Any) -> "MapBands":
        """Find the band of each column that the request needs.

        With no covariate, the first band gives the valid pixels. A coordinate comes only from a band of its very name.
        """
        model = request.model
        rasters, gridless = split_gridless(rasters)
        wanted = request.with_groups(lambda name: True).columns
        catalogue = Catalogue.of(rasters, [name for name in wanted if name not in model.locating_columns])
        gridless = matched_gridless(gridless, wanted, catalogue, model.variation.time_column)
        request = request.with_groups(lambda name: name in gridless or catalogue.find(name) is not None)
        report_unnamed_groups(request, "give them as {0}=RASTER or {0}=POLYGONS")
        map_bands = cls(request, catalogue, {}, {}, [{} for _ in request.slices], gridless)
        used: list[Band] = []
        for name in request.columns:
            if name in gridless or (
                name in model.locating_columns and not (name in model.coords and catalogue.names(name))
            ):
                continue
            series = None if model.clock is None else Series.find(catalogue, name)
            if model.clock is not None and series is not None:
                map_bands._add_series(series, series.numbers_for(model.clock, np.array(request.times)).tolist())
                used += series.bands
            else:
                purpose = None if name in request.covariates else request.purpose(name)
                map_bands._add(name, name, catalogue.require(name, purpose))
        if not map_bands.bands and catalogue.bands:
            map_bands._add(VALID, "mask", catalogue.bands[0])
        catalogue.warn_of_unused([*map_bands.bands.values(), *used])
        return map_bands

    def _add(self, key: str, covariate: str, band: Band) -> None:
        self.bands[key] = band
        self.covariates[key] = covariate

    def _add_series(self, series: Series, numbers: Sequence[int]) -> None:
        """Add the bands of a covariate that have these `numbers`, one for each of the request's times."""
        name = series.name
        for position, number in enumerate(numbers):
            key = f"{name} at {series.labels[number]}"
            self._add(key, name, series.bands[number])
            if self.request.change:
                self.timed[0][name if position else BEFORE.format(name)] = key
            else:
                self.timed[position][name] = key

    @property
    def first(self) -> str | None:
        """The key of the band that the user gave first."""
        order = [*map(id, self.catalogue.bands)]
        return min(self.bands, key=lambda key: order.index(id(self.bands[key])), default=None)

    def stacked(self, grids: dict[str, Grid], grid: Grid, nodata: Nodata) -> RasterStack:
        """Put the bands, which are on their own `grids`, on the map's `grid`."""
        layers: dict[str, Layer] = {
            key: ScreenedLayer.of(band, self._screen(key, nodata)) for key, band in self.bands.items()
        }
        never_averaged = self.request.coded_columns | self._classes_fitted_as_numbers()
        coded = {VALID, *(key for key, name in self.covariates.items() if name in never_averaged)}
        stack = RasterStack.of(layers, grids, grid, coded, self.timed)
        warped = dict.fromkeys(layer.label for layer in stack.layers if isinstance(layer, WarpedBand))
        if warped:
            log.info("%s resampled to %s.", listing(warped), grid)
        bands = dict(stack.bands)
        words = self._words()
        for name, source in self.gridless.items():
            bands[name], own_words = source.on(grid, self.request.label_columns.get(name))
            words |= {name: own_words} if own_words else {}
        return replace(stack, bands=bands, words=words)

    def _screen(self, key: str, nodata: Nodata) -> Screen:
        """What tells the gaps in a band from its data."""
        screen = Screen.of(self.covariates[key], nodata, self.request.model)
        if key == VALID:
            return screen.for_masks()
        # A code that no plot had is no level, so its pixels are left out with a warning of their own.
        return screen.declared_only() if screen.name in self.request.label_columns else screen

    def _bands_of(self, covariate: str) -> list[Band]:
        return [band for key, band in self.bands.items() if self.covariates[key] == covariate]

    def _classes_fitted_as_numbers(self) -> set[str]:
        """The covariates whose rasters name their codes as classes, though the fit took them for a quantity."""
        misfitted = set()
        for name in self.request.covariates:
            bands = [] if name in self.request.label_columns else self._bands_of(name)
            names = class_names(bands[0]) if bands else {}
            if len(names) < 3:  # with two classes, a number and a category are the same model
                continue
            misfitted.add(name)
            if all(name in design.formula.bare_columns for design in self.request.designs if name in design.ranges):
                warn(
                    f"{bands[0].label} names its codes as classes ({listing(names.values(), most=3)}), but {name!r} "
                    f"was fitted as a quantity. Unless the codes measure something, fit again with C({name})."
                )
        return misfitted

    def _words(self) -> dict[str, dict[int, str]]:
        """For each category that was fitted with words, the level that each code of its raster stands for."""
        words = {}
        for name, levels in self.request.label_columns.items():
            if not are_words(levels) or name in self.gridless:
                continue
            first, *others = [words_of(band, name, levels) for band in self._bands_of(name)]
            if any(other != first for other in others):
                raise InputError(f"The rasters of {name!r} give different names to their codes. Recode them alike.")
            words[name] = first
        return words
