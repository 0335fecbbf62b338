"""A map, thinned to the size of a picture."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io import provenance
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid
from ppdist.io.rasters.readers.gdal import file_bands, open_raster
from ppdist.io.stores.maps import cog
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.map_store import KIND, open_map
from ppdist.io.stores.store import Store
from ppdist.model.naming import indexed
from ppdist.prediction.outputs.layout import APPLICABLE, DISSIMILARITY, MOST_LIKELY

_SIDE = 700  # the most pixels along a side, which is more than a panel shows
_MOST_PAIRS = 6  # of a prediction and its uncertainty: a round number that keeps the page short
_JSON_ATTRIBUTES = ("inputs", "covariates", provenance.ATTRIBUTE)  # which a dataset holds as text


@dataclass(frozen=True)
class ThinnedMap:
    layers: dict[str, Array]  # the means and SDs, or classes and entropy, and any applicability, by their bands' names
    grid: Grid  # of the whole map
    attributes: dict[str, Any]


def read_map(source: Any, posterior: str) -> ThinnedMap:
    """Read a dataset or a stored map that is whole, and was made from the fit whose fingerprint is `posterior`."""
    if isinstance(source, xr.Dataset):
        return _of_dataset(source, posterior)
    location = Location.of(source)
    is_tiff = location.suffix in cog.SUFFIXES
    attributes = cog.cog_attributes(location) if is_tiff else Store(location).open(KIND)
    if attributes is None:
        raise InputError(f"{location} {cog.why_no_map(location)}.")
    if attributes["inputs"]["posterior"] != posterior:
        raise InputError(f"{location} was made from another fit. Map this one, or report on that.")
    return _read_tiff(location, attributes) if is_tiff else _read_store(Store(location), attributes)


def _of_dataset(dataset: xr.Dataset, posterior: str) -> ThinnedMap:
    if "inputs" not in dataset.attrs or not {"mean", "sd"} <= set(dataset.data_vars):
        raise InputError("`map=` must be what `predict_raster` returned, with its attributes, or the path of its map.")
    attributes = dataset.attrs | {
        name: json.loads(dataset.attrs[name]) for name in _JSON_ATTRIBUTES if name in dataset.attrs
    }
    if attributes["inputs"]["posterior"] != posterior:
        raise InputError("The map was made from another fit. Map this one, or report on that.")
    return _thinned(dataset, attributes)


def _read_tiff(location: Location, attributes: dict[str, Any]) -> ThinnedMap:
    cog.require_whole(location, attributes)
    grid = file_bands(location)[0].grid
    shape = math.ceil(grid.height / _step(grid)), math.ceil(grid.width / _step(grid))
    with open_raster(location) as dataset:
        names = dataset.descriptions
        layers = {name: dataset.read(names.index(name) + 1, out_shape=shape) for name in _shown(names)}
    return ThinnedMap(layers, grid, attributes)


def _read_store(store: Store, attributes: dict[str, Any]) -> ThinnedMap:
    require_whole_map(store, attributes)
    return _thinned(open_map(store), attributes)


def _thinned(dataset: xr.Dataset, attributes: dict[str, Any]) -> ThinnedMap:
    crs = parse_crs(dataset.rio.crs.to_wkt()) if dataset.rio.crs else None
    grid = Grid(dataset.rio.transform(), dataset.sizes["y"], dataset.sizes["x"], crs)
    bands = _lazy_bands(dataset)
    step = _step(grid)
    layers = {name: bands[name][::step, ::step].compute(scheduler="threads").to_numpy() for name in _shown(list(bands))}
    return ThinnedMap(layers, grid, attributes)


def _lazy_bands(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The (y, x) layers of a store, but for kept draws, by the names that they would have as bands of a GeoTIFF."""
    bands = {}
    for name, array in dataset.data_vars.items():
        if "draw" in array.dims:
            continue
        axes = [array.indexes[dimension].astype(str) for dimension in array.dims[:-2]]
        for position in np.ndindex(array.shape[:-2]):
            labels = [axis[k] for axis, k in zip(axes, position, strict=True)]
            bands[indexed(str(name), *labels)] = array.variable[position]
    return bands


def _step(grid: Grid) -> int:
    return math.ceil(max(grid.height, grid.width) / _SIDE)


def _shown(names: Sequence[str]) -> list[str]:
    """The bands to show, in pairs. If there are too many, the pairs are spread from the first to the last."""
    has_classes = any(name.startswith(MOST_LIKELY) for name in names)
    estimate, uncertainty = (MOST_LIKELY, "entropy") if has_classes else ("mean", "sd")
    suffixes = [name.removeprefix(estimate) for name in names if name.partition("[")[0] == estimate]
    chosen = np.unique(np.linspace(0, len(suffixes) - 1, _MOST_PAIRS).round().astype(int))
    pairs = [variable + suffixes[number] for number in chosen for variable in (estimate, uncertainty)]
    at_last_time = {name.partition("[")[0]: name for name in names}
    return pairs + [at_last_time[variable] for variable in (DISSIMILARITY, APPLICABLE) if variable in at_last_time]
