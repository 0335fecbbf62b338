"""From a user's table and Model to the checked arrays that the chains take."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space, crs_identity
from ppdist.core.jit import Array
from ppdist.errors import InputError, concerning, warn
from ppdist.io.files.fingerprint import digest, settings
from ppdist.io.missing.nodata import combined, parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.stores.model_codec import encode_family, encode_kernel, encode_variation
from ppdist.io.stores.posterior_layout import plots_digest
from ppdist.io.tables.table import Table
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels import regions
from ppdist.model.kernels.space_time import in_space
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.first_range import first_range
from ppdist.model.knots.geometry import distinct, nearest_other
from ppdist.model.knots.placing import Placer, isotropic
from ppdist.model.knots.study_area import StudyArea
from ppdist.model.loading import Loading
from ppdist.model.observed import Observed
from ppdist.model.priors.choice import complete_priors
from ppdist.model.spec import Model, parts_of
from ppdist.model.training_data import PlotColumns, TrainingData
from ppdist.prepare.covariates import with_rasters
from ppdist.prepare.plots import plot_rows
from ppdist.prepare.plots.knot_choice import choose_knots
from ppdist.prepare.plots.limits import refuse_too_dense, refuse_too_large, refuse_too_linked
from ppdist.prepare.plots.separation import refuse_separation
from ppdist.solver.plots import AnyPlots, CountPlots, OutcomePlots, Plots

_SEPARATE_ADVICE = " It sees only that class and the baseline, so merging rare levels, or a joint fit, may also help."
_STRAY = 40  # times the radius that holds seven plots in ten


@dataclass(frozen=True)
class Prepared:
    model: FrozenModel
    sites: Array  # of all plots
    parts: list[AnyPlots]  # for each of the model's parts
    columns: PlotColumns
    inputs: dict[str, Any]  # fingerprints
    dropped: int

    @functools.cached_property
    def kept(self) -> TrainingData:
        return TrainingData.of(self.model, self.columns)


def prepare(
    model: Model,
    table: Table,
    rasters: Any = None,
    *,
    spare: bool = False,
    nodata: Any = None,
    spare_nodata: Any = None,
) -> Prepared:
    """Read and check the plots, and settle all that they decide.

    `spare` rasters give only the columns that the table lacks, and `spare_nodata` holds only for those.
    """
    formulas, family, process, kernel, loading, variation = parts_of(model)
    wanted = plot_rows.needed(formulas, family, kernel.region_column, model.time)
    names = [*wanted.covariates, *wanted.others, *(formula.outcome for formula in formulas)]
    table = table.spelling(names)
    time = model.time and next((name for name in wanted.covariates if table.is_same(name, model.time)), model.time)
    located = [*table.coords, *filter(None, [time])]
    declared = parse_nodata(nodata, names, located)
    if spare:
        of_rasters = parse_nodata(spare_nodata, [*names, "mask", "zones"], located)
        lacking = (name for name in names if name in of_rasters and not table.has(name))
        declared = combined({name: of_rasters[name] for name in lacking}, declared)
    table = table.with_screens(Screen.of(name, declared) for name in declared)
    table = with_rasters(table, rasters, replace(wanted, time=time), spare=spare)
    rows, coords = plot_rows.read(formulas, family, kernel.region_column, table, time), table.coords
    space, xy = _located(table, rows.data)
    places = sites = space.embed(xy)
    _warn_of_strays(rows.table, xy, places)
    if rows.regions is not None:
        kernel, sites = regions.with_regions(kernel, rows.regions, places)
    chosen, clock, time_ranges = {"kernel": encode_kernel(kernel), **encode_variation(variation)}, variation.clock, None
    if clock is not None and time is not None:
        clock = _fitted_clock(replace(clock, column=time), rows)
        rows.data[time] = times = clock.snapped(rows.data[time])
        sites, time_ranges = np.vstack([places, times]), clock.default_ranges(times)
    family, designs, outcomes = plot_rows.outcomes_of(formulas, family, rows)
    loading = loading.fitted_to(designs, [each.design for each in outcomes], family.predictor_classes)
    variation = replace(variation, clock=clock, evolution=variation.evolution.fitted_to(designs[0], outcomes[0].design))
    gaussian = _gaussian_plots(sites, outcomes, loading) if family.is_conjugate else None
    extent, placer = Extent.of(places), _placer(space, places, kernel, family, outcomes)
    ranges = _default_ranges(placer.sites) if loading.spatial else None
    if process.is_dense:
        refuse_too_dense(xy.shape[1], "plots")
    variances = gaussian.residual_variances if gaussian else np.full(len(loading.predictors), np.nan)
    priors = complete_priors(model.priors, family, kernel, loading, variation, variances, ranges, time_ranges)
    knots = choose_knots(model, process, variation, placer, rows)
    if variation.adaptive is not None:
        area = StudyArea.of(space, extent, places, space.embed(knots.places)).size
        variation = replace(variation, adaptive=replace(variation.adaptive, area=area))
    tags = regions.knot_regions(kernel, sites, space.embed(knots.places)), knots.times
    kernel = in_space(kernel, space, extent)
    settled = process.fitted_to(places), kernel, family, priors, space, coords, knots.places, extent
    frozen = FrozenModel(designs, loading, *settled, *tags, variation, declared)
    parts: list[AnyPlots] = [gaussian] if gaussian else _count_parts(frozen, sites, outcomes)
    for part, plots in zip(frozen.parts, parts, strict=True):
        refuse_too_large(part, plots)
    columns = PlotColumns.of(rows.data)
    inputs = {
        "plots": plots_digest(columns),
        "formula": digest([(each.outcome, each.transform, each.terms, list(each.offsets)) for each in formulas]),
        "process": process.name,
        "neighbours": process.neighbours,
        "taper": process.taper,
        **{name: digest(record) for name, record in settings(chosen).items()},
        "loading": digest(loading.varying, loading.independent, loading.full_nugget),
        "family": digest(settings(encode_family(family))),
        "priors": digest({name: "".join(text.split()) for name, text in model.priors.items()}),
        "knots": digest(knots.given, knots.times),
        "crs": digest(crs_identity(space.crs)),
        **({"nodata": digest(declared)} if declared else {}),
    }
    prepared = Prepared(frozen, sites, parts, columns, inputs, len(table.frame) - sites.shape[1])
    if process.is_local:
        refuse_too_linked(frozen, space.embed(prepared.kept.coordinates.T), prepared.kept.seen)
    return prepared


def placer_for(model: Model, table: Table) -> Placer:
    """The one that `prepare` would use, for plots that have their covariates."""
    formulas, family, _, kernel, *_ = parts_of(model)
    rows = plot_rows.read(formulas, family, None, table)
    (space, xy), (family, _, outcomes) = _located(table, rows.data), plot_rows.outcomes_of(formulas, family, rows)
    return _placer(space, space.embed(xy), kernel, family, outcomes)


def placer_at(effective_range: float, kernel: Kernel, table: Table) -> Placer:
    """For a table of which only the coordinates count."""
    space, xy = _located(table, plot_rows.read_coordinates(table))
    _default_ranges(sites := distinct(space.embed(xy)))
    return Placer(space, sites, isotropic(kernel), lambda: effective_range)


def _located(table: Table, data: dict[str, Array]) -> tuple[Space, Array]:
    space, xy = Space(table.crs), np.array([data[name] for name in table.coords])
    space.check(xy, table.label)
    space.warn_if_degrees(xy, table.label)
    return space, xy


def _warn_of_strays(table: Table, xy: Array, places: Array) -> None:
    """A slip of a digit or a sign, or a zero for no fix, stretches the default priors and draws knots away."""
    if (stray := _strays(places)).any():
        x, y = xy[:, stray.argmax()]
        warn(f"{table.where(stray)}: the plot at ({x:.8g}, {y:.8g}) is far from all the rest. Check its coordinates.")


def _fitted_clock(clock: Clock, rows: plot_rows.PlotRows) -> Clock:
    if (stray := _strays(rows.data[clock.column][None])).any():
        warn(f"{rows.table.where(stray)}: that plot's time is far from all the rest. Check it.")
    return clock.fitted_to(rows.data[clock.column], dated=rows.dated)


def _strays(points: Array) -> Array:
    gaps = np.linalg.norm(points.T - np.median(points, axis=1), axis=1)
    return np.asarray(gaps > _STRAY * (np.quantile(gaps, 0.7) or np.inf))


def _placer(space: Space, places: Array, kernel: Kernel, family: Family, outcomes: list[Observed]) -> Placer:
    sites, kernel = distinct(places), isotropic(kernel)
    estimate = functools.cache(lambda: first_range(kernel, family, places, outcomes, _default_ranges(sites)))
    return Placer(space, sites, kernel, estimate)


def _default_ranges(sites: Array) -> tuple[float, float]:
    """From half the plots' usual spacing to twice their diameter: no range outside that can be told from its end."""
    if sites.shape[1] < 2:
        raise InputError("All plots are at one place, so no spatial process can be fitted. Check the coordinates.")
    return float(np.median(nearest_other(sites)[0])) / 2, 4 * Extent.of(sites).radius


def _gaussian_plots(sites: Array, outcomes: list[Observed], loading: Loading) -> Plots | OutcomePlots:
    if not loading.simple:
        return OutcomePlots.of(sites, outcomes, loading)
    (outcome,) = outcomes
    return Plots.of(sites, outcome.design, outcome.values - outcome.offset, outcome.coefficients)


def _count_parts(model: FrozenModel, sites: Array, outcomes: list[Observed]) -> list[AnyPlots]:
    if not model.family.is_fitted_in_parts:
        return [_count_plots(model, sites, outcomes)]
    parts: list[AnyPlots] = []
    for part in model.parts:
        own, outcome = model.family.plots_of_part(part.family, outcomes[0])
        with concerning("the separate logit of", part.family.predictor_classes[0], _SEPARATE_ADVICE):
            parts.append(_count_plots(part, sites.compress(own, axis=1), [outcome]))
    return parts


def _count_plots(model: FrozenModel, sites: Array, outcomes: list[Observed]) -> CountPlots:
    likelihoods = [model.family.likelihood(each.values, each.trials) for each in outcomes]
    plots, loading = CountPlots.of(sites, outcomes, likelihoods, model.loading), model.loading
    flat = np.array([prior is None for prior in model.coefficient_priors], dtype=bool)
    for j, (outcome, likelihood) in enumerate(zip(outcomes, likelihoods, strict=True)):
        span = slice(None) if loading.classes else loading.coefficient_spans[j]
        free = flat[span].reshape(len(loading.classes) or 1, len(outcome.coefficients))
        refuse_separation(outcome.design, likelihood.pulls(), model.coefficient_names[span], free, loading.outcomes[j])
    return plots
