"""From the zones' sums to the table of totals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.io.files.fingerprint import digest, settings
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import apart
from ppdist.io.zones.coded import CodedZones
from ppdist.io.zones.shares import PolygonZones, Zones
from ppdist.jobs.summing.cautions import cautions
from ppdist.jobs.summing.zone_sums import Findings, Sums
from ppdist.model.families.quantity import Sample
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.outputs.reducers import Summary, layout_of, summary_of
from ppdist.prediction.request import UNDEFINED, UNDERIVED, PredictionRequest

UNITS = {"ha": 1e4, "m2": 1.0, "km2": 1e6, "acre": 4046.8564224}  # in square metres
FIT_ID = "fit_id"


def fit_id_of(fit: StoredFit) -> str:
    """The text by which a table of totals names its fit. It stays the same when the fit is lengthened."""
    return f"fit-{digest(settings(fit.attributes['inputs']))[:12]}"


def totals_table(
    request: PredictionRequest,
    zones: Zones,
    names: pd.DataFrame | None,
    findings: list[Findings],
    unit: float,
    *,
    plausibility: Plausibility,
    fit_id: str,
    masked: bool,
) -> pd.DataFrame:
    """Make a row for each zone, time and label. There are `findings` for each slice, and `names` for polygons."""
    summary, layout = summary_of(request), layout_of(request)
    found = [each.sums for each in findings]
    is_whole = isinstance(zones, CodedZones) and zones.band is None
    keys = sorted({key for sums in found for key in sums}) if names is None else range(len(names))
    names = pd.DataFrame({"zone": ["all"] if is_whole else keys}) if names is None else names
    blank = Sums(np.zeros(next(each for sums in found for each in sums.values()).totals.shape))
    labels = len(blank.totals)
    cells = [sums.get(key, blank) for key in keys for sums in found]  # for each zone, its times
    whole = np.array([each.all_pixels for each in cells])
    if isinstance(zones, PolygonZones):
        whole = np.repeat(shapely.area(zones.shapes), len(found))

    def shares(kind: str) -> Array:
        pixels = np.array([getattr(each, kind) for each in cells])
        return np.repeat(np.minimum(pixels / np.maximum(whole, 1e-300), 1.0).round(9), labels)

    columns: dict[str, Any] = {}
    if layout.times:
        columns["time"] = np.tile(np.repeat(layout.time_values, labels), len(keys))
    if summary.dimension:
        columns[summary.dimension] = np.tile(summary.labels, len(cells))
    areas = np.array([each.area for each in cells])
    unit_name = next((name for name, size in UNITS.items() if size == unit), f"{unit:g} m2")
    columns |= {"area": np.repeat(areas, labels), "area_unit": unit_name, "mapped_share": shares("mapped")}
    columns |= _summaries(summary, np.where(areas[:, None, None] > 0, [each.totals for each in cells], np.nan), areas)
    columns |= {f"{kind}_share": shares(kind) for kind in ("outside", "unseen", "undefined")}
    rows = names.loc[names.index.repeat(labels * len(found))].reset_index(drop=True)
    zone_names = rows.iloc[:, 0].to_numpy(dtype=object)
    if not (is_whole or masked):
        _warn_of_nodata(columns, names)
    _warn_of_empty_totals(columns, layout.times, found)
    extrapolated = np.repeat([each.extrapolated > 0 for each in cells], labels)
    unseen = {name for each in findings for name in each.unseen}
    columns["caution"] = cautions(columns, zone_names.astype(str), extrapolated, unseen, plausibility)
    columns[FIT_ID] = fit_id
    return pd.concat([rows.set_axis(apart(rows.columns, columns), axis=1), pd.DataFrame(columns)], axis=1)


def _warn_of_nodata(columns: dict[str, Array], names: pd.DataFrame) -> None:
    """Warn of zones that reach beyond the rasters or into their gaps."""
    covered = columns["mapped_share"] + columns["unseen_share"] + columns["undefined_share"]
    if (gappy := (covered < 0.99).reshape(len(names), -1).any(axis=1)).any():
        warn(
            f"{gappy.sum():,} of {len(gappy):,} zones have parts with no map, which their totals leave out: "
            f"{listing(names.iloc[gappy, 0], most=5)}. See mapped_share."
        )


def _warn_of_empty_totals(columns: dict[str, Array], times: Sequence[str], found: list[dict[int, Sums]]) -> None:
    empty = [time for time, sums in zip(times, found, strict=False) if not any(each.area for each in sums.values())]
    if empty:
        warn(f"Nothing can be mapped at {listing(empty)}: every pixel is nodata then, or has {UNDEFINED}.")
    if (undefined := np.isnan(columns["total"]) & (columns["area"] > 0)).any():
        warn(f"{undefined.sum():,} totals are left empty: they hold an overflow, or {UNDERIVED}.")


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
