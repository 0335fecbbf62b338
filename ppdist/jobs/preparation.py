"""From a user's table and Model to the checked arrays that the chains take."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.fingerprint import digest
from ppdist.io.tables import Table, read_table
from ppdist.jobs import observations
from ppdist.model import knots as knot_design
from ppdist.model import regions
from ppdist.model.design import Design
from ppdist.model.expression import Category, Column
from ppdist.model.family import Family
from ppdist.model.formula import Formula
from ppdist.model.frozen import FrozenModel
from ppdist.model.likelihoods import likelihood_of
from ppdist.model.plots import CountPlots, Plots
from ppdist.model.priors import complete_priors, default_variances
from ppdist.model.process import FULL_PROCESS_LIMIT, PROCESSES
from ppdist.model.separation import refuse_separation
from ppdist.model.space import Extent, Space, convert
from ppdist.model.spec import Model, parts_of

_UNKNOWN_LIMIT, _BASIS_LIMIT = 6000, 250_000_000
_WIDEST_OFFSET = 25.0  # exposures that differ by a factor of 10¹¹


@dataclass(frozen=True)
class Prepared:
    model: FrozenModel
    plots: Plots | CountPlots
    inputs: dict[str, Any]  # fingerprints
    dropped: int


def prepare(model: Model, table: Table) -> Prepared:
    (formula, family, kernel), space, coords = parts_of(model), Space(table.crs), table.coords
    columns = _read_columns(formula, family, table)
    in_regions = f"{kernel.region_column} (the regions)"  # the column may be a numeric covariate as well
    if kernel.region_column:
        table.require([kernel.region_column], "for the regions")
        columns[in_regions] = table.labels(kernel.region_column)
    table, data = _drop_incomplete(table, columns)
    table, data = observations.drop_untried(family, formula.outcome, table, data)
    rows = len(table.frame)
    xy = np.array([data[name] for name in coords])
    space.check(xy, table.label)
    space.warn_if_degrees(xy, table.label)
    places = sites = space.embed(xy)
    if kernel.region_column:
        kernel, sites = regions.with_regions(kernel, data[in_regions], places)
    family, observed, trials = observations.read(formula, family, table, data)
    design = Design.learn(formula, data, rows)
    matrix, offset = _design_matrix(design, table, data), _offset(design, family, table, data)
    plots: Plots | CountPlots
    if family.gaussian:
        plots = Plots.of(sites, matrix, observed - offset, design.coefficients)
    else:
        plots = CountPlots.of(sites, matrix, offset, likelihood_of(family, observed, trials), design.coefficients)
    extent, distinct = Extent.of(places), knot_design.distinct(places)
    ranges = _default_ranges(distinct, extent) if PROCESSES[model.process].spatial else None
    variances = default_variances(family, plots.residual_variance if isinstance(plots, Plots) else None)
    priors = complete_priors(model.priors, family, kernel, design.coefficients, variances, ranges)
    knots, knots_given = _knots(model, space, coords, xy, distinct, extent)
    inside, chosen = regions.knot_regions(kernel, sites, space.embed(knots)), kernel.to_record()
    kernel = regions.with_plane(kernel, space, extent)
    frozen = FrozenModel(design, model.process, kernel, family, priors, space, coords, knots, extent, inside)
    if isinstance(plots, CountPlots):
        _refuse_too_large(frozen, rows)
        flat = np.reshape([prior is None for prior in frozen.coefficient_priors], plots.least_squares.shape)
        refuse_separation(matrix, plots.likelihood.pulls(), frozen.coefficient_names, flat == 1, formula.outcome)
    inputs = {
        "plots": digest(*data.values()),
        "formula": digest(formula.outcome, formula.transform, formula.terms, list(formula.offsets)),
        "process": model.process,
        "kernel": digest(chosen),
        "family": digest(family.to_record()),
        "priors": digest({name: "".join(text.split()) for name, text in model.priors.items()}),
        "knots": digest(knots_given),
        "crs": digest(space.crs and (space.crs.to_authority(min_confidence=100) or space.crs.to_wkt())),
    }
    return Prepared(frozen, plots, inputs, len(columns[formula.outcome]) - rows)


def _refuse_too_large(model: FrozenModel, rows: int) -> None:
    """A task keeps every predictor's basis at every plot, and the factor of their joint precision."""
    unknowns = len(model.family.predictors) * (model.knots.shape[1] + len(model.design.coefficients))
    if unknowns > _UNKNOWN_LIMIT or unknowns * rows > _BASIS_LIMIT:
        raise InputError(
            f"This {model.family.name} model has {unknowns:,} knot values and coefficients, for {rows:,} plots. The "
            f"limits are {_UNKNOWN_LIMIT:,} of them, and {_BASIS_LIMIT:,} for their product with the plots. Use fewer "
            f"knots{' or classes' if model.family.has_classes else ''}."
        )


def _read_columns(formula: Formula, family: Family, table: Table) -> dict[str, Array]:
    if formula.outcome in table.coords:
        raise InputError(
            f"{formula.outcome!r} is both the response and a coordinate. Name the coordinates with --coords."
        )
    columns = dict(zip(table.coords, table.coordinates(), strict=True))
    table.require([formula.outcome, *formula.covariates, *formula.offset_columns], "for the formula")
    table.require(family.trial_columns, "for the trials")
    columns[formula.outcome] = observations.response_column(family, formula.outcome, table)
    columns |= {name: table.numbers(name) for name in [*formula.offset_columns, *family.trial_columns]}
    factors = formula.factors.values()
    for name in formula.covariates:
        declared = any(isinstance(factor, Category) and factor.name == name for factor in factors)
        if name not in columns:
            is_category = declared or (Column(name) in factors and table.holds_classes(name))
            columns[name] = table.covariate(name, as_category=is_category)
    return columns


def _drop_incomplete(table: Table, columns: dict[str, Array]) -> tuple[Table, dict[str, Array]]:
    missing = {name: pd.isna(values) for name, values in columns.items()}
    keep = ~np.any(list(missing.values()), axis=0)
    gappy = listing(name for name, flags in missing.items() if flags.any())
    if not keep.any():
        raise InputError(f"{table.label} has no complete row." + (f" Values are missing in {gappy}." if gappy else ""))
    if not keep.all():
        warn(f"{table.label}: dropped {(~keep).sum():,} of {len(keep):,} rows, which have missing values in {gappy}.")
    return table.rows(keep), {name: values[keep] for name, values in columns.items()}


def _design_matrix(design: Design, table: Table, data: dict[str, Array]) -> Array:
    matrix = design.matrix(data, len(table.frame))
    for name, column in zip(design.coefficients, matrix.T, strict=True):
        if (undefined := ~np.isfinite(column)).any():
            raise InputError(
                f"{table.where(undefined)}: the term {name!r} is not a finite number there, as with the log of "
                "zero, a division by zero or the scaling of a constant. Change the term, or correct the data."
            )
    return matrix


def _offset(design: Design, family: Family, table: Table, data: dict[str, Array]) -> Array:
    offset = design.offset(data, len(table.frame))
    if (undefined := ~np.isfinite(offset)).any():
        found = " and ".join(f"{name!r} is {data[name][undefined][0]:g}" for name in design.formula.offset_columns)
        raise InputError(
            f"{table.where(undefined)}: {found}, so {' + '.join(design.formula.offsets)} is not a finite number. "
            "An exposure must be above 0. Correct it, or leave the cell empty."
        )
    if not family.gaussian and np.ptp(offset) > _WIDEST_OFFSET:
        raise InputError(
            f"{table.label}: {' + '.join(design.formula.offsets)} runs from {offset.min():.4g} to {offset.max():.4g}, "
            f"but an offset is on the {family.link} scale. For an area, use --exposure or offset(log(...))."
        )
    return offset


def _default_ranges(distinct: Array, extent: Extent) -> tuple[float, float]:
    """From half the plots' usual spacing to twice their diameter: no range outside that can be told from its end."""
    if distinct.shape[1] < 2:
        raise InputError("All plots are at one place, so no spatial process can be fitted. Check the coordinates.")
    return float(np.median(knot_design.nearest_other(distinct)[0])) / 2, 4 * extent.radius


def _knots(
    model: Model, space: Space, coords: tuple[str, str], xy: Array, distinct: Array, extent: Extent
) -> tuple[Array, object]:
    """The knots' coordinates, and what the user gave for them."""
    process = PROCESSES[model.process]
    if not process.spatial:
        return np.empty((2, 0)), None
    if not process.chooses_knots:
        if xy.shape[1] > FULL_PROCESS_LIMIT:
            raise InputError(
                f"The full process takes at most {FULL_PROCESS_LIMIT:,} plots, because its cost grows with their "
                f"cube, and there are {xy.shape[1]:,}. Use the modified process."
            )
        return xy[:, np.unique(space.embed(xy), axis=1, return_index=True)[1]], None
    if model.knots is None or isinstance(model.knots, numbers.Integral):
        knots = space.coordinates(knot_design.cluster(distinct, None if model.knots is None else int(model.knots)))
        return knots, knots.shape[1]
    table = _knot_table(model.knots, coords)
    if not set(table.coords) <= set(table.frame.columns) and {"x", "y"} <= set(table.frame.columns):
        table = replace(table, coords=("x", "y"))
    knots = table.coordinates()
    if (missing := np.isnan(knots[0] + knots[1])).any():
        raise InputError(f"{table.where(missing)}: a knot has no coordinates.")
    knots = convert(knots, table.crs, space.crs)
    space.check(knots, table.label)
    knot_design.check_knots(space.embed(knots), extent, table.label)
    return knots, knots


def _knot_table(knots: Any, coords: tuple[str, str]) -> Table:
    if isinstance(knots, np.ndarray | list | tuple):
        if np.ndim(np.array(knots, dtype=object)) != 2 or np.shape(knots)[1] != 2:
            raise InputError("An array of knots must have the shape (m, 2): one row of x and y for each knot.")
        knots = pd.DataFrame(knots, columns=list(coords))
    return read_table(knots, "knots", coords)
