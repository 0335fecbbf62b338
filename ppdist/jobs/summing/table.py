"""From the zones' sums to the table of totals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.io import provenance
from ppdist.io.files.fingerprint import digest, settings
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import distinct_names
from ppdist.jobs.summing.cautions import cautions
from ppdist.jobs.summing.findings import Findings, Sums
from ppdist.jobs.summing.survey import Survey
from ppdist.jobs.summing.tabulation import UNITS, Tabulation
from ppdist.model.families.quantity import Sample
from ppdist.options import functions
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.outputs.distribution import sampled_block
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import Description
from ppdist.prediction.outputs.reducers import Reduction
from ppdist.prediction.request import UNDEFINED, UNDERIVED
from ppdist.prediction.simulation.zone_sample import without_excess

FIT_ID = "fit_id"
COMMAND = "command"
ALL_ZONES = "all"
_COVERED = 0.99  # the share of a zone below which its gaps are warned of: a round number


def fit_id_of(fit: StoredFit) -> str:
    """The text by which a table of totals names its fit. It stays the same when the fit is lengthened."""
    return f"fit-{digest(settings(fit.attributes['inputs']))[:12]}"


def totals_table(
    plan: Tabulation, by_slice: list[Findings], plausibility: Plausibility, fit_id: str, survey: Survey | None
) -> pd.DataFrame:
    """Make a row for each zone, time and label, with the labels changing fastest."""
    labels = plan.request.description.size
    zone_keys, names = plan.named_zones(by_slice)
    keys: list[int | None] = [*zone_keys]
    nothing = Sums.of_nothing(labels, plan.draws)
    cells = [findings.sums.get(key, nothing) for key in zone_keys for findings in by_slice]  # for each zone, its times
    sizes = plan.zone_sizes(cells)
    if survey is not None and len(keys) > 1:
        keys.append(None)
        cells += [sum(cells[number :: len(by_slice)], nothing) for number in range(len(by_slice))]
        sizes = np.append(sizes, sizes.reshape(-1, len(by_slice)).sum(axis=0))
        names = names.astype(object)
        names.loc[len(names)] = [ALL_ZONES, *[None] * (names.shape[1] - 1)]
    columns = _columns(plan, cells, sizes, len(keys))
    rows = names.loc[names.index.repeat(labels * len(by_slice))].reset_index(drop=True)
    doubts = None
    if survey is not None:
        of_survey, doubts = survey.columns(keys, columns)
        columns |= of_survey

    if not plan.expects_gaps:
        _warn_of_nodata(columns, names)
    _warn_of_empty_totals(columns, plan.request.layout.times, by_slice)
    zone_names = rows.iloc[:, 0].to_numpy(dtype=object).astype(str)
    extrapolated = np.repeat([cell.extrapolated > 0 for cell in cells], labels)
    unseen = {name for findings in by_slice for name in findings.unseen}
    columns["caution"] = cautions(columns, zone_names, extrapolated, unseen, plausibility, doubts)
    columns[FIT_ID] = fit_id
    if survey is not None:
        columns[COMMAND] = provenance.command_of(
            f"totals {provenance.FIT}",
            [*functions.TOTALS, functions.TOTALS_FILE],
            plan.arguments | {"out": provenance.TOTALS},
        )
    return pd.concat([rows.set_axis(distinct_names(rows.columns, columns), axis=1), pd.DataFrame(columns)], axis=1)


def _columns(plan: Tabulation, cells: list[Sums], zone_pixels: Array, zone_count: int) -> dict[str, Any]:
    """The columns from the time to the shares. There is a cell for each zone and time."""
    description = plan.request.description
    layout = plan.request.layout
    labels = description.size

    def shares(kind: str, whole: Array = zone_pixels) -> Array:
        pixels = np.array([getattr(cell, kind) for cell in cells])
        return np.repeat(np.minimum(pixels / np.maximum(whole, 1e-300), 1.0).round(9), labels)

    areas = np.array([cell.area for cell in cells])
    # Each row has the total of the map's means, and then the draws.
    totals = np.array([np.column_stack([cell.means, without_excess(cell.totals, cell.excess)]) for cell in cells])
    totals[areas == 0] = np.nan
    means = totals / np.maximum(areas, 1e-300)[:, None, None]
    means[np.isclose(means, 1, rtol=1e-12, atol=0)] = 1  # so that rounding makes no share exceed the whole
    columns: dict[str, Any] = {}
    if layout.times:
        columns["time"] = np.tile(np.repeat(layout.time_values, labels), zone_count)
    if description.dimension:
        columns[description.dimension] = np.tile(description.labels, len(cells))
    columns["area"] = np.repeat(areas, labels)
    columns["area_unit"] = next((name for name, size in UNITS.items() if size == plan.unit), f"{plan.unit:g} m2")
    columns["mapped_share"] = shares("mapped")
    columns |= _summaries("total", totals, replace(plan.request.extras, exceed=()))
    columns |= _summaries("mean", means, replace(plan.request.extras, keep_draws=0))
    columns |= {f"{kind}_share": shares(kind) for kind in ("outside", "unseen", "undefined")}
    if plan.applicability:
        columns["inapplicable_share"] = shares("inapplicable", np.array([cell.mapped for cell in cells]))
    return columns


def _summaries(name: str, values: Array, extras: Extras) -> dict[str, Array]:
    """Reduce (cells, labels, 1 + draws) values, each a mean and its draws, to columns such as `name` and `name_sd`."""
    rows = values.reshape(-1, values.shape[2])
    reduction = Reduction(Description(name), extras)
    bands = reduction(sampled_block(Sample(rows[None, :, 1:].copy()), extras.quantiles, extras.keep_draws))
    bands[reduction.layout.bands.index("mean")] = rows[:, 0]
    bands[:, ~np.isfinite(rows).all(axis=1)] = np.nan
    names = [name if band == "mean" else f"{name}_{band}" for band in reduction.layout.bands]
    return dict(zip(names, bands, strict=True))


def _warn_of_nodata(columns: dict[str, Array], names: pd.DataFrame) -> None:
    """Warn of zones that reach beyond the rasters or into their gaps."""
    covered = columns["mapped_share"] + columns["unseen_share"] + columns["undefined_share"]
    has_gaps = (covered < _COVERED).reshape(len(names), -1).any(axis=1)
    if has_gaps.any():
        warn(
            f"{has_gaps.sum():,} of {len(has_gaps):,} zones have parts with no map, which their totals leave out: "
            f"{listing(names.iloc[has_gaps, 0], most=5)}. See mapped_share."
        )


def _warn_of_empty_totals(columns: dict[str, Array], times: Sequence[str], by_slice: list[Findings]) -> None:
    is_mapped = [any(sums.area for sums in findings.sums.values()) for findings in by_slice]
    empty = [time for time, mapped in zip(times, is_mapped, strict=False) if not mapped]
    if empty:
        warn(f"Nothing can be mapped at {listing(empty)}: every pixel is nodata then, or has {UNDEFINED}.")
    undefined = np.isnan(columns["total"]) & (columns["area"] > 0)
    if undefined.any():
        warn(f"{undefined.sum():,} totals are left empty: they hold an overflow, or {UNDERIVED}.")
