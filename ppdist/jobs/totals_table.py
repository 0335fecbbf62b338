"""From the zones' sums to the table of totals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.io.tables import apart
from ppdist.io.zone_rasters import CodedZones
from ppdist.io.zones import PolygonZones, Zones
from ppdist.jobs.zone_sums import Sums
from ppdist.model.design import FAR_OUTSIDE
from ppdist.model.subject import UNDEFINED, UNDERIVED, Subject
from ppdist.prediction.quantities import Sample
from ppdist.prediction.reducers import Summary, layout_of, summary_of

UNITS = {"ha": 1e4, "m2": 1.0, "km2": 1e6, "acre": 4046.8564224}  # in square metres


def totals_table(
    subject: Subject,
    zones: Zones,
    names: pd.DataFrame | None,
    found: list[dict[int, Sums]],
    unit: float,
    *,
    masked: bool,
) -> pd.DataFrame:
    """A row for each zone, time and label. `found` has the sums of each slice, and `names` those of polygons."""
    summary = summary_of(subject)
    layout = layout_of(subject)
    is_whole = isinstance(zones, CodedZones) and zones.band is None
    keys = sorted({key for sums in found for key in sums}) if names is None else range(len(names))
    blank = Sums(np.zeros(next(each for sums in found for each in sums.values()).totals.shape))
    cells, labels = [sums.get(key, blank) for key in keys for sums in found], len(blank.totals)
    names = pd.DataFrame({"zone": ["all"] if is_whole else keys}) if names is None else names
    areas, whole = np.array([each.area for each in cells]), np.array([each.all_pixels for each in cells])
    if isinstance(zones, PolygonZones):
        whole = np.repeat(shapely.area(zones.shapes), len(found))
    shares = np.minimum([each.pixels for each in cells] / np.maximum(whole, 1e-300), 1.0).round(9)
    columns: dict[str, Any] = (
        {"time": np.tile(np.repeat(layout.time_values, labels), len(keys))} if layout.times else {}
    )
    columns |= {summary.dimension: np.tile(summary.labels, len(cells))} if summary.dimension else {}
    unit_name = next((name for name, size in UNITS.items() if size == unit), f"{unit:g} m2")
    columns |= {"area": np.repeat(areas, labels), "area_unit": unit_name, "mapped_share": np.repeat(shares, labels)}
    columns |= _summaries(summary, np.where(areas[:, None, None] > 0, [each.totals for each in cells], np.nan), areas)
    if (gappy := (shares < 0.99).reshape(len(keys), -1).any(axis=1)).any() and not (is_whole or masked):
        warn(
            f"{gappy.sum():,} of {len(gappy):,} zones have parts with no map, which their totals leave out: "
            f"{listing(names.iloc[gappy, 0], most=5)}. See mapped_share."
        )
    if empty := [
        time for time, sums in zip(layout.times, found, strict=False) if not any(s.area for s in sums.values())
    ]:
        warn(f"Nothing can be mapped at {listing(empty)}: every pixel is nodata then, or has {UNDEFINED}.")
    if wild := sum(any(sums.get(key, blank).extrapolated for sums in found) for key in keys):
        warn(f"{wild:,} zones hold pixels that {FAR_OUTSIDE}")
    if (undefined := np.isnan(columns["total"]) & (columns["area"] > 0)).any():
        warn(f"{undefined.sum():,} totals are left empty: they hold an overflow, or {UNDERIVED}.")
    names = names.set_axis(apart(names.columns, columns), axis=1).loc[names.index.repeat(labels * len(found))]
    return pd.concat([names.reset_index(drop=True), pd.DataFrame(columns)], axis=1)


def _summaries(summary: Summary, totals: Array, areas: Array) -> dict[str, Array]:
    """From (zones, labels, draws)."""
    columns: dict[str, Array] = {}
    for name, values, extras in (
        ("total", totals.copy(), replace(summary.extras, exceed=())),
        ("mean", totals / np.maximum(areas, 1e-300)[:, None, None], replace(summary.extras, keep_draws=0)),
    ):
        flat, rows = replace(summary, dimension=None, labels=(), extras=extras), values.reshape(1, -1, values.shape[2])
        bands = np.where(np.isfinite(rows[0]).all(axis=1), flat(Sample(rows)), np.nan)
        columns |= zip((name if band == "mean" else f"{name}_{band}" for band in flat.layout.bands), bands, strict=True)
    return columns
