"""Covariates that come with no grid of their own: a constant, such as `year=2007`, or polygons, such as counties."""

import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyproj
import rasterio.features
import shapely
import xarray as xr
from affine import Affine

from ppdist.axes.space import convert
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location, split_part
from ppdist.io.rasters.grid import Grid, Window, window_shape
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.sources import split_name
from ppdist.io.tables.table import Table
from ppdist.io.vectors.polygons import Polygons, box_of
from ppdist.model.formula.levels import level_number, positions_of

Words = dict[int, str]  # the label that each code of a layer stands for; empty if its values are plain numbers


class Gridless(Protocol):
    """`levels` are the labels that the plots had, if the covariate is a category or names groups, and else None."""

    def on(self, grid: Grid, levels: Sequence[str] | None) -> tuple[Layer, Words]:
        """Its values at the pixels of a grid."""

    def at(self, xy: Array, crs: pyproj.CRS | None, levels: Sequence[str] | None) -> Array:
        """Its values at (2, n) points, as text with None for gaps. Before a fit, no `levels` are known."""


def split_gridless(rasters: Any) -> tuple[list[Any], dict[str, Gridless]]:
    """Divide what a user gave as rasters into the true rasters, and the constants and polygons by their names."""
    true_rasters = []
    gridless: dict[str, Gridless] = {}
    for name, value, given in _named(rasters):
        source = None if name is None else _gridless(name, value)
        if name is None or source is None:
            true_rasters.append(given)
        elif gridless.setdefault(name, source) is not source:
            raise InputError(f"The covariate {name!r} is given twice. Give just one.")
    return true_rasters, gridless


def is_constant(value: Any, locate: Any = Location.of) -> bool:
    """Whether what follows NAME= is a number, or a word that is no file. `locate` finds a file by its path."""
    if not isinstance(value, str):
        return isinstance(value, numbers.Real)
    could_be_label = level_number(value) is not None or not re.search(r"[/\\.#:]", value)
    return could_be_label and not locate(value).exists()


def _named(rasters: Any) -> Iterator[tuple[str | None, Any, Any]]:
    """Each source's name if it has one, its value, and the two together as `sources_of` takes them."""
    if isinstance(rasters, Mapping) and not isinstance(rasters, xr.Dataset):
        yield from ((name, value, {name: value}) for name, value in rasters.items())
    elif isinstance(rasters, list | tuple):
        for raster in rasters:
            yield from _named(raster)
    elif isinstance(rasters, str):
        yield *split_name(rasters), rasters
    elif rasters is not None:
        yield None, rasters, rasters


def _gridless(name: str, value: Any) -> Gridless | None:
    if is_constant(value):
        return Constant(name, str(value))
    if isinstance(value, str | os.PathLike) and not split_part(value)[0].exists():
        return None
    polygons = Polygons.of(value, f"The polygons of {name!r}")
    return None if polygons is None else LabelledPolygons(name, polygons)


def _coded(labels: Array, levels: Sequence[str] | None) -> tuple[Array, Words]:
    """Labels as the values of a layer, which are their own numbers unless the plots had words."""
    if levels is None or all(level_number(level) is not None for level in levels):
        return np.array([None if label is None else level_number(label) for label in labels], float), {}
    codes, distinct = pd.factorize(labels)
    return np.where(codes < 0, np.nan, codes), dict(enumerate(distinct))


@dataclass(frozen=True)
class Constant:
    name: str
    text: str

    def _labels(self, levels: Sequence[str] | None) -> Array:
        """The one label, checked. A number that no plot had is left to the model, for which it may be a new group."""
        labels = np.array([self.text], object)
        if level_number(self.text) is None and (levels is None or positions_of(labels, levels)[0] < 0):
            wanted = "no number" if levels is None else f"none of the plots' labels, {listing(levels)}"
            raise InputError(f"In {self.name}={self.text}, {self.text} does not exist as a file, and is {wanted}.")
        return labels

    def on(self, grid: Grid, levels: Sequence[str] | None) -> tuple[Layer, Words]:
        (value,), words = _coded(self._labels(levels), levels)
        exact = float(self.text) if levels is None and self.text.lower() not in ("true", "false") else value
        return _ConstantLayer(exact, f"{self.name}={self.text}", grid), words

    def at(self, xy: Array, crs: pyproj.CRS | None, levels: Sequence[str] | None) -> Array:
        return self._labels(levels).repeat(xy.shape[1])


@dataclass(frozen=True)
class _ConstantLayer:
    value: float
    label: str
    grid: Grid

    def read(self, window: Window, files: OpenFiles) -> Array:
        return np.full(window_shape(window), self.value)

    def crop(self, window: Window) -> "_ConstantLayer":
        return self

    def fingerprint(self) -> str:
        return self.label

    def files(self) -> list[Location]:
        return []


@dataclass(frozen=True)
class LabelledPolygons:
    """A place takes the value of the last polygon that holds it, and has none outside them all."""

    name: str
    polygons: Polygons

    def _labels(self, levels: Sequence[str] | None) -> Array:
        """The column of the covariate's name, or else the only one that has any of the plots' labels."""
        table = Table(self.polygons.frame, self.polygons.label, has_nulls=True)
        others = [str(column) for column in table.frame.columns if column != self.polygons.counter]
        candidates = [self.name] if table.has(self.name) else others
        if levels is not None:
            candidates = [column for column in candidates if (positions_of(table.labels(column), levels) >= 0).any()]
        if len(candidates) != 1:
            content = "" if levels is None else f" with labels that the plots have, such as {listing(levels, most=3)}"
            raise InputError(f"{table.label} needs a column named {self.name!r}{content}. It has {listing(others)}.")
        return table.classes(candidates[0])

    def on(self, grid: Grid, levels: Sequence[str] | None) -> tuple[Layer, Words]:
        labels = self._labels(levels)
        values, words = _coded(labels, levels)
        has_value = np.isfinite(values)
        if unreadable := labels[~has_value & pd.notna(labels)].tolist():
            raise InputError(f"{self.polygons.label}: {self.name!r} must hold numbers, but has {unreadable[0]!r}.")
        return _PolygonLayer(self.polygons.placed(grid)[has_value], values[has_value], self.polygons.label, grid), words

    def at(self, xy: Array, crs: pyproj.CRS | None, levels: Sequence[str] | None) -> Array:
        points = shapely.points(convert(xy, crs, self.polygons.crs).T)
        inside, polygons = shapely.STRtree(self.polygons.shapes).query(points, predicate="intersects")
        numbers = np.full(xy.shape[1], -1)
        np.maximum.at(numbers, inside, polygons)
        return np.append(self._labels(levels), np.array([None]))[numbers]


@dataclass(frozen=True)
class _PolygonLayer:
    shapes: Array  # in the grid's columns and rows
    values: Array
    label: str
    grid: Grid

    def crop(self, window: Window) -> "_PolygonLayer":
        left, top, right, bottom = box_of(window)
        shapes = shapely.clip_by_rect(self.shapes, left - 1, top - 1, right + 1, bottom + 1)
        is_near = ~shapely.is_empty(shapes)
        return replace(self, shapes=shapes[is_near], values=self.values[is_near])

    def read(self, window: Window, files: OpenFiles) -> Array:
        near = self.crop(window)
        values = np.full(window_shape(window), np.nan)
        if len(near.shapes):
            transform = Affine.translation(*box_of(window)[:2])
            rasterio.features.rasterize(zip(near.shapes, near.values, strict=True), out=values, transform=transform)
        return values

    def fingerprint(self) -> str:
        return digest(shapely.get_coordinates(self.shapes).round(4), self.values)

    def files(self) -> list[Location]:
        return []
