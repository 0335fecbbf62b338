"""From a user's table and Model to a frozen model, and the checked arrays that inference takes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ppdist.axes.space import Extent
from ppdist.core.jit import Array
from ppdist.io.tables.table import Table
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.embedding import embedded
from ppdist.model.kernels.regions import knot_regions
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.first_range import first_range
from ppdist.model.knots.placing import Placer, isotropic
from ppdist.model.loading import Loading
from ppdist.model.observed import Observed
from ppdist.model.parts import Parts, assemble
from ppdist.model.priors.defaults import Scales, complete_priors
from ppdist.model.process import Process
from ppdist.model.sampling import Sampling
from ppdist.model.spec import Model
from ppdist.model.time_scale import time_scale
from ppdist.model.training_data import PlotColumns, TrainingData, linked_plots
from ppdist.model.two_part import priors_of
from ppdist.model.variation import Variation
from ppdist.prepare.plots import plot_rows
from ppdist.prepare.plots.digests import input_digests
from ppdist.prepare.plots.dot_columns import with_dots_expanded
from ppdist.prepare.plots.knot_choice import choose_knots
from ppdist.prepare.plots.limits import limits_of, refuse_too_linked, thinned_sites
from ppdist.prepare.plots.locations import Locations, default_ranges, locate
from ppdist.prepare.plots.observations import read_outcomes
from ppdist.prepare.plots.option_digests import later_option_digests
from ppdist.prepare.plots.plot_rows import PlotRows
from ppdist.prepare.plots.plot_table import PlotTable, complete_table
from ppdist.prepare.plots.sampling_columns import with_sampling
from ppdist.prepare.plots.solver_input import SolverInput, solver_input_of
from ppdist.prepare.plots.two_part import prepare_two_parts
from ppdist.solver.plots import RotatedPlots

_SIMPLE_RANDOM = Sampling()


@dataclass(frozen=True)
class Prepared:
    """All that a fit needs."""

    model: FrozenModel
    sites: Array  # (axes, n) points of all plots, with a row of their regions or times if the model has any
    parts: list[RotatedPlots]  # the plots as the solver takes them, for each of `model.parts`
    columns: PlotColumns  # the plots as a store keeps them
    inputs: dict[str, Any]  # the digests by which a store knows these plots and this model
    dropped: int  # how many of the table's rows could not be used
    submodels: dict[str, "Prepared"] = field(default_factory=dict)  # if the model has several, by their names

    @functools.cached_property
    def training_data(self) -> TrainingData:
        return TrainingData.of(self.model, self.columns)

    @functools.cached_property
    def linked_plots(self) -> TrainingData | None:
        """The plots on which predictions condition, if any."""
        return linked_plots(self.model, lambda: self.columns)


def prepare(
    model: Model,
    table: Table,
    rasters: Any = None,
    *,
    spare: bool = False,
    nodata: Any = None,
    spare_nodata: Any = None,
    sampling: Sampling = _SIMPLE_RANDOM,
) -> Prepared:
    """Read and check the plots, and settle all that they decide.

    `spare` rasters give only the columns that the table lacks, and `spare_nodata` holds only for those.
    """
    model = with_dots_expanded(model, table, rasters, sampling.columns)
    chosen = assemble(model)
    source = complete_table(chosen, table, rasters, spare=spare, nodata=nodata, spare_nodata=spare_nodata)
    rows = with_sampling(plot_rows.read(chosen, source.table, source.time), sampling)
    if chosen.presence is None:
        return _prepare_rows(model, model.priors, chosen, source, rows)

    def prepare_part(name: str, part: Parts, own_rows: PlotRows) -> Prepared:
        return _prepare_rows(model, priors_of(name, model.priors), part, source, own_rows)

    return prepare_two_parts(chosen, rows, prepare_part)


def _prepare_rows(
    model: Model, given_priors: Mapping[str, str], chosen: Parts, source: PlotTable, rows: PlotRows
) -> Prepared:
    """Settle all that the usable rows decide of a model, or of one part of a two-part model."""
    # Find where and when the plots are.
    locations = locate(rows.table, rows.data)
    locations.warn_of_strays(rows.table)
    kernel, locations = locations.with_regions(chosen.kernel, rows)
    clock, locations, rows = locations.with_times(chosen.variation.clock, rows)

    # Freeze the terms, and the parts that depend on them.
    family, noise, designs, outcomes = read_outcomes(chosen, rows)
    loading = chosen.loading.fitted_to(designs, [outcome.design for outcome in outcomes], family.predictor_classes)
    variation = chosen.variation.fitted_to(clock, designs[0], outcomes[0].design)

    # Scale the default priors. Those of an additive family follow its least-squares fit.
    solver_input = solver_input_of(family, loading, locations.sites, outcomes)
    scales = Scales(
        residual_variances=solver_input.residual_variances,
        ranges=default_ranges(locations.distinct_places) if loading.spatial else None,
        time_ranges=locations.time_ranges,
    )
    limits_of(chosen.process).check_plots(locations.count)
    priors = complete_priors(given_priors, designs, family, noise, kernel, loading, variation, scales)

    # Place the knots.
    process = _fitted_process(chosen.process, family, loading, variation, locations, outcomes)
    knots = choose_knots(model, process, variation, _placer(locations, kernel, family, outcomes), rows)
    knot_points = locations.space.embed(knots.coordinates)
    variation = variation.with_knots(locations.space, locations.places, knot_points)

    extent = Extent.of(locations.places)
    frozen = FrozenModel(
        designs=designs,
        loading=loading,
        process=process,
        kernel=embedded(kernel, locations.space, extent),
        family=family,
        priors=priors,
        space=locations.space,
        coords=source.table.coords,
        knots=knots.coordinates,
        extent=extent,
        knot_regions=knot_regions(kernel, locations.sites, knot_points),
        knot_times=knots.times,
        variation=variation,
        nodata=source.nodata,
        noise=noise,
    )
    columns = PlotColumns.of(rows.data)
    prepared = Prepared(
        model=frozen,
        sites=locations.sites,
        parts=solver_input.by_part(frozen),
        columns=columns,
        inputs=input_digests(chosen, frozen, given_priors, knots, columns) | later_option_digests(model),
        dropped=len(source.table.frame) - locations.count,
    )
    _refuse_oversized(prepared, solver_input)
    return prepared


def _fitted_process(
    process: Process,
    family: Family,
    loading: Loading,
    variation: Variation,
    locations: Locations,
    outcomes: Sequence[Observed],
) -> Process:
    """Fill in all that a local process needs to know of the plots."""
    if not process.is_local:
        return process
    return replace(
        process.fitted_to(locations.places),
        time_scale=time_scale(family, locations.sites, outcomes) if variation.knot_clock else None,
        most_sites=thinned_sites(family, loading, locations.sites),
    )


def _refuse_oversized(prepared: Prepared, solver_input: SolverInput) -> None:
    model = prepared.model
    model.variation.check_knot_count(model.knots.shape[1])
    for part, plots in zip(model.parts, prepared.parts, strict=True):
        solver_input.check_size(part, plots)
    if prepared.linked_plots is not None:
        refuse_too_linked(model, prepared.linked_plots)


def placer_for(model: Model, table: Table) -> Placer:
    """The placer of knots that `prepare` would use, for plots that have their covariates in the table."""
    chosen = assemble(with_dots_expanded(model, table, None))
    rows = plot_rows.read(chosen, table)
    locations = locate(table, rows.data)
    family, _, _, outcomes = read_outcomes(chosen, rows)
    return _placer(locations, chosen.kernel, family, outcomes)


def placer_at(effective_range: float, kernel: Kernel, table: Table) -> Placer:
    """A placer of knots for a known range, which reads only the table's coordinates."""
    locations = locate(table, plot_rows.read_coordinates(table))
    default_ranges(locations.distinct_places)  # refuses plots that are all at one place
    return Placer(locations.space, locations.distinct_places, isotropic(kernel), lambda: effective_range)


def _placer(locations: Locations, kernel: Kernel, family: Family, outcomes: Sequence[Observed]) -> Placer:
    """A placer that estimates the range from the outcomes, if a design asks for it."""
    sites = locations.distinct_places
    kernel = isotropic(kernel)

    @functools.cache
    def estimate_range() -> float:
        return first_range(kernel, family, locations.places, outcomes, default_ranges(sites))

    return Placer(locations.space, sites, kernel, estimate_range)
