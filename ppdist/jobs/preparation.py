"""From a user's table and Model to the checked arrays that the chains take."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, concerning
from ppdist.io.fingerprint import digest
from ppdist.io.tables import Table, read_table
from ppdist.jobs import plot_rows
from ppdist.model import knots as knot_design
from ppdist.model import regions
from ppdist.model.frozen import FrozenModel
from ppdist.model.likelihoods import likelihood_of
from ppdist.model.loading import Loading
from ppdist.model.plots import AnyPlots, CountPlots, JointPlots, Observed, OutcomePlots, Plots
from ppdist.model.prior_choice import complete_priors
from ppdist.model.process import FULL_PROCESS_LIMIT, PROCESSES
from ppdist.model.separation import refuse_separation
from ppdist.model.space import Extent, Space, convert
from ppdist.model.spec import Model, parts_of

_SEPARATE_ADVICE = " It sees only that class and the baseline, so merging rare levels, or a joint fit, may also help."
_UNKNOWN_LIMIT, _BASIS_LIMIT = 6000, 250_000_000


@dataclass(frozen=True)
class Prepared:
    model: FrozenModel
    sites: Array  # of all plots
    parts: list[AnyPlots]  # for each of the model's parts
    inputs: dict[str, Any]  # fingerprints
    dropped: int


def prepare(model: Model, table: Table) -> Prepared:
    (formulas, family, kernel, loading), space, coords = parts_of(model), Space(table.crs), table.coords
    rows = plot_rows.read(formulas, family, kernel.region_column, table)
    xy = np.array([rows.data[name] for name in coords])
    space.check(xy, table.label)
    space.warn_if_degrees(xy, table.label)
    places = sites = space.embed(xy)
    if rows.regions is not None:
        kernel, sites = regions.with_regions(kernel, rows.regions, places)
    family, designs, outcomes = plot_rows.outcomes_of(formulas, family, rows)
    loading = loading.fitted_to(designs, [each.design for each in outcomes], family.compared)
    gaussian = _gaussian_plots(sites, outcomes, loading) if family.gaussian else None
    extent, distinct = Extent.of(places), knot_design.distinct(places)
    ranges = _default_ranges(distinct, extent) if loading.spatial else None
    variances = gaussian.residual_variances if gaussian else None
    priors = complete_priors(model.priors, family, kernel, loading, variances, ranges)
    knots, knots_given = _knots(model, space, coords, xy, distinct, extent)
    inside, chosen = regions.knot_regions(kernel, sites, space.embed(knots)), kernel.to_record()
    kernel = regions.with_plane(kernel, space, extent)
    frozen = FrozenModel(designs, loading, model.process, kernel, family, priors, space, coords, knots, extent, inside)
    parts: list[AnyPlots] = [gaussian] if gaussian else _count_parts(frozen, sites, outcomes)
    for part, plots in zip(frozen.parts, parts, strict=True):
        _refuse_too_large(part, plots)
    inputs = {
        "plots": digest(*rows.data.values()),
        "formula": digest([(each.outcome, each.transform, each.terms, list(each.offsets)) for each in formulas]),
        "process": model.process,
        "kernel": digest(chosen),
        "loading": digest(loading.varying, loading.independent, loading.full_nugget),
        "family": digest(family.to_record()),
        "priors": digest({name: "".join(text.split()) for name, text in model.priors.items()}),
        "knots": digest(knots_given),
        "crs": digest(space.crs and (space.crs.to_authority(min_confidence=100) or space.crs.to_wkt())),
    }
    return Prepared(frozen, sites, parts, inputs, len(table.frame) - sites.shape[1])


def _gaussian_plots(sites: Array, outcomes: list[Observed], loading: Loading) -> Plots | OutcomePlots:
    if not loading.simple:
        return OutcomePlots.of(sites, outcomes, loading)
    (outcome,) = outcomes
    return Plots.of(sites, outcome.design, outcome.values - outcome.offset, outcome.coefficients)


def _count_parts(model: FrozenModel, sites: Array, outcomes: list[Observed]) -> list[AnyPlots]:
    if not model.family.separate:
        return [_count_plots(model, sites, outcomes)]
    parts: list[AnyPlots] = []
    (whole,), labels = outcomes, np.array(model.family.classes)[outcomes[0].values]
    for part in model.parts:
        own, (label,) = np.isin(labels, part.family.classes), part.family.compared
        columns = (whole.seen, whole.design, whole.offset, 1 * (labels == label), whole.trials)
        seen, design, offset, values, trials = (column[own] for column in columns)
        with concerning("the separate logit of", label, _SEPARATE_ADVICE):
            outcome = Observed(seen, design, offset, values, trials, whole.coefficients)
            parts.append(_count_plots(part, sites.compress(own, axis=1), [outcome]))
    return parts


def _count_plots(model: FrozenModel, sites: Array, outcomes: list[Observed]) -> CountPlots:
    likelihoods = [likelihood_of(model.family, each.values, each.trials) for each in outcomes]
    plots, loading = CountPlots.of(sites, outcomes, likelihoods, model.loading), model.loading
    flat = np.array([prior is None for prior in model.coefficient_priors], dtype=bool)
    for j, (outcome, likelihood) in enumerate(zip(outcomes, likelihoods, strict=True)):
        span = slice(None) if loading.classes else loading.coefficient_spans[j]
        free = flat[span].reshape(len(loading.classes) or 1, len(outcome.coefficients))
        refuse_separation(outcome.design, likelihood.pulls(), model.coefficient_names[span], free, loading.outcomes[j])
    return plots


def _refuse_too_large(model: FrozenModel, plots: AnyPlots) -> None:
    """A task keeps every process's basis at every plot, and the factor of their joint precision."""
    rows = plots.sites.shape[1]
    if isinstance(plots, OutcomePlots) and model.process.spatial and not model.process.chooses_knots:
        _refuse_too_dense(int(plots.seen.sum()), "observations of all outcomes together")
    elif isinstance(plots, JointPlots) and (model.unknowns > _UNKNOWN_LIMIT or model.unknowns * rows > _BASIS_LIMIT):
        raise InputError(
            f"This {model.family.name} model has {model.unknowns:,} knot values and coefficients, for {rows:,} plots. "
            f"The limits are {_UNKNOWN_LIMIT:,} of them, and {_BASIS_LIMIT:,} for their product with the plots. Use "
            f"fewer knots{', or a --separate logit for each class' if len(model.loading.classes) > 1 else ''}."
        )


def _refuse_too_dense(count: int, of: str) -> None:
    if count > FULL_PROCESS_LIMIT:
        raise InputError(
            f"The full process takes at most {FULL_PROCESS_LIMIT:,} {of}, because its cost grows with their "
            f"cube, and there are {count:,}. Use the modified process."
        )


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
        _refuse_too_dense(xy.shape[1], "plots")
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
