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
from ppdist.model import knots as knot_design
from ppdist.model.design import Design
from ppdist.model.expression import Category, Column
from ppdist.model.formula import Formula, parse_formula
from ppdist.model.frozen import FrozenModel
from ppdist.model.plots import Plots
from ppdist.model.priors import complete_priors
from ppdist.model.process import FULL_PROCESS_LIMIT, PROCESSES
from ppdist.model.response import RESPONSES
from ppdist.model.space import Extent, Space, convert
from ppdist.model.spec import Model


@dataclass(frozen=True)
class Prepared:
    model: FrozenModel
    plots: Plots
    inputs: dict[str, Any]  # fingerprints
    dropped: int


def prepare(model: Model, table: Table) -> Prepared:
    formula, space, coords = parse_formula(model.formula), Space(table.crs), table.coords
    columns = _read_columns(formula, table)
    table, data = _drop_incomplete(table, columns)
    rows = len(table.frame)
    xy = np.array([data[name] for name in coords])
    space.check(xy, table.label)
    space.warn_if_degrees(xy, table.label)
    sites = space.embed(xy)
    design = Design.learn(formula, data, rows)
    plots = Plots.of(sites, _design_matrix(design, table, data), _response(formula, table, data), design.coefficients)
    extent, distinct = Extent.of(sites), knot_design.distinct(sites)
    ranges = _default_ranges(distinct, extent) if PROCESSES[model.process].spatial else None
    priors = complete_priors(model.priors, design.coefficients, plots.residual_variance, ranges)
    knots, knots_given = _knots(model, space, coords, xy, distinct, extent)
    frozen = FrozenModel(design, model.process, model.kernel, model.family, priors, space, coords, knots, extent)
    inputs = {
        "plots": digest(*data.values()),
        "formula": digest(formula.outcome, formula.transform, formula.terms),
        "process": model.process,
        "kernel": model.kernel,
        "family": model.family,
        "priors": digest({name: "".join(text.split()) for name, text in model.priors.items()}),
        "knots": digest(knots_given),
        "crs": digest(space.crs and (space.crs.to_authority(min_confidence=100) or space.crs.to_wkt())),
    }
    return Prepared(frozen, plots, inputs, len(columns[formula.outcome]) - rows)


def _read_columns(formula: Formula, table: Table) -> dict[str, Array]:
    if formula.outcome in table.coords:
        raise InputError(
            f"{formula.outcome!r} is both the response and a coordinate. Name the coordinates with --coords."
        )
    columns = dict(zip(table.coords, table.coordinates(), strict=True))
    table.require([formula.outcome, *formula.covariates], "for the formula")
    columns[formula.outcome] = table.numbers(formula.outcome)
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
    kept = replace(table, frame=table.frame.iloc[keep, :0])
    return kept, {name: values[keep] for name, values in columns.items()}


def _design_matrix(design: Design, table: Table, data: dict[str, Array]) -> Array:
    matrix = design.matrix(data, len(table.frame))
    for name, column in zip(design.coefficients, matrix.T, strict=True):
        if (undefined := ~np.isfinite(column)).any():
            raise InputError(
                f"{table.where(undefined)}: the term {name!r} is not a finite number there, as with the log of "
                "zero, a division by zero or the scaling of a constant. Change the term, or correct the data."
            )
    return matrix


def _response(formula: Formula, table: Table, data: dict[str, Array]) -> Array:
    response, values = RESPONSES[formula.transform], data[formula.outcome]
    with np.errstate(all="ignore"):
        transformed = response.forward(values)
    if (undefined := ~np.isfinite(transformed)).any():
        raise InputError(
            f"{table.where(undefined)}: {formula.outcome!r} is {values[undefined][0]:g}, but for "
            f"{formula.transform}({formula.outcome}) its values must be {response.domain}."
        )
    return transformed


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
