"""A fit whose model is yet to be chosen: its checked inputs, and where its search leaves records.

Those gather in a working store beside the fit's. Once the choice is made, it is an attribute of the fit's own store.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

from ppdist import defaults
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, quietly
from ppdist.io.choice import ATTRIBUTE, Choice
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.missing.nodata import parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.stores.posterior_layout import KIND
from ppdist.io.stores.store import Store, working_store
from ppdist.io.tables.sources import read_table
from ppdist.io.tables.table import Table
from ppdist.jobs.choosing.folds import at_centres
from ppdist.jobs.choosing.map_area import map_distances
from ppdist.jobs.choosing.search import Search
from ppdist.jobs.fitting.plan import FitPlan, plan_fit
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.model.auto import responses
from ppdist.model.auto.candidates import Candidate, OpenModel, settled
from ppdist.model.auto.responses import Response
from ppdist.model.auto.terms import Shape
from ppdist.model.formula.parsing import Formula
from ppdist.model.parts import assemble
from ppdist.model.sampling import Sampling
from ppdist.model.spec import Model
from ppdist.prepare.plots.dot_columns import with_dots_expanded
from ppdist.prepare.plots.plot_table import table_of_columns
from ppdist.unset import is_set

_SEARCH = "search"  # the kind of the working store
_LEAST_PLACES = 10  # a round number, below which folds could tell no two models apart


@dataclass(frozen=True)
class ChoicePlan:
    search: Search
    stand_in: FitPlan  # that of a plain candidate, by which the inputs of the fit and of any map are checked
    request: str  # the digest of all that decides the choice
    plan_with: Callable[..., FitPlan]  # `plan_fit`, given all but the model and the method

    def stored_choice(self, replacing: Replace) -> Choice | None:
        """The choice that the fit's store holds for these inputs. Raises if anything else is in the way."""
        store = self.stand_in.store
        attributes = store.attributes() or {}
        record = attributes.get(ATTRIBUTE, {})
        if record.get("request") == self.request:
            return None if replacing is Replace.FINISHED and attributes["complete"] else Choice.decode(record)
        store.inspect(Claim(KIND, attributes.get("inputs", {}) | {"plots or model": self.request}, replacing))
        return None

    def choose(self, replacing: Replace, client: Client | None) -> Choice:
        """Do what is left of the search."""
        choice = self.stored_choice(replacing)
        if choice is not None:
            return choice
        # A trial takes many small steps, in which threads would wait for Python's lock.
        with connect(client, processes=True) as cluster, self._working.hold() as store:
            check_cluster(cluster, store)
            if store.inspect(self._claim) is None:
                store.start(self._claim, {}, lambda: None)
            return self.search.run(StoredStages(runner.Cluster(cluster), store))

    def fit_plan(self, choice: Choice) -> FitPlan:
        options = dict(choice.options)
        method = options.pop("method", self.search.method)
        plan = self.plan_with(replace(self.search.open_model.given, auto=False, **options), method=method)
        return replace(plan, choice=choice.encode() | {"request": self.request})

    def discard_records(self) -> None:
        self._working.discard(self._claim)

    @property
    def _working(self) -> Store:
        return Store(working_store(self.stand_in.store.location))

    @property
    def _claim(self) -> Claim:
        return Claim(_SEARCH, {"request": self.request}, Replace.OTHERS)


def plan_choice(model: Model, plots: Any, output: Location, **settings: Any) -> ChoicePlan:
    """Read and check the inputs. The `settings` are those of `plan_fit`, whose warnings come with the chosen model."""
    method = settings.pop("method", defaults.METHOD)
    if settings.get("ess") is not None and not is_set(method):
        method = "mcmc"
    rasters = settings.get("spare_rasters") if settings.get("rasters") is None else settings["rasters"]
    with quietly():
        table = read_table(plots, "plots", settings.get("coords"), settings.get("crs"))
    sampling = Sampling.chosen(*map(settings.get, ("sampling_weights", "strata", "cluster")))
    expanded = with_dots_expanded(model, table, rasters, sampling.columns)
    open_model = OpenModel(expanded, confidential=bool(settings.get("confidential")))
    plan_with = partial(plan_fit, plots=plots, output=output, **settings)
    with quietly():
        suitable = [
            _suitable(open_model.given, number, formula, table, settings.get("nodata"))
            for number, formula in enumerate(open_model.formulas)
        ]
        stand_in = _stand_in(open_model, open_model.by_response(suitable), partial(plan_with, method=method))
    prepared = stand_in.prepared
    frozen = prepared.model
    places = prepared.columns.places(frozen).T
    if sampling.cluster is not None:
        places = at_centres(places, sampling.labelled_clusters(prepared.columns.data, len(places)))
    open_model = replace(open_model, places=_place_count(stand_in))
    if len(np.unique(places, axis=0)) < _LEAST_PLACES:
        raise InputError(
            f"`auto=True` needs plots at {_LEAST_PLACES} places or more, to hold some out. Fit without it."
        )

    rng = np.random.default_rng(stand_in.seed)
    distances, knows_map = map_distances(frozen.space, prepared.columns.coordinates(frozen), rasters, rng)
    own_plots = table_of_columns(frozen, prepared.columns)
    if order := table.declared_order(open_model.formulas[0].outcome):
        own_plots = _with_order(own_plots, open_model.formulas[0].outcome, order)
    score_name = "minus the log score" if frozen.family.scored_classes else "CRPS"
    candidates = open_model.by_response(suitable)
    search = Search(open_model, candidates, own_plots, places, distances, knows_map, score_name, method, stand_in.seed)
    chosen_by_user = [name for name, value in vars(model).items() if is_set(value)] + ["method"] * is_set(method)
    request = digest(stand_in.inputs, open_model.given.formula, chosen_by_user, np.float32(distances))
    return ChoicePlan(search, stand_in, request, plan_with)


def _place_count(plan: FitPlan) -> int:
    """The number of distinct places, in the part of the model that may have the fewest."""
    prepared = plan.prepared
    places = prepared.columns.places(prepared.model)
    values = prepared.columns.data[prepared.model.loading.outcomes[0]]
    if values.dtype != object and np.nanmin(values) == 0 and not prepared.model.family.scored_classes:
        places = places[:, values > 0]
    return np.unique(places, axis=1).shape[1]


def _with_order(plots: Table, name: str, order: Sequence[str]) -> Table:
    return plots.with_columns({name: pd.Categorical(plots.labels(name), order, ordered=True)})


def _suitable(model: Model, number: int, formula: Formula, table: Table, nodata: Any) -> list[Response]:
    """The ways of modelling one outcome that suit its values and any family that the user chose."""
    name = formula.outcome
    table.require([name], "for the formula")
    family = assemble(settled(model)).family.of_outcome(number)
    has_family = is_set(model.family) or formula.transform != "identity"
    if _holds_words(table, name) or (has_family and family.scored_classes):
        if has_family and family.name != "multinomial":
            return [Response(family.name)]
        count = pd.Series(table.classes(name)).nunique()
        return responses.for_classes(count, are_ordered=bool(model.order or table.declared_order(name)))
    declared = parse_nodata(nodata, list(map(str, table.frame.columns)) + formula.columns, table.coords)
    values = table.with_screens([Screen.of(name, declared)]).numbers(name)
    values = values[np.isfinite(values)]
    if not values.any():
        return [Response(family.name)]  # which the fit refuses in its own words
    if has_family:
        return responses.in_family(family.name, values)
    return responses.for_numbers(values, has_exposure=bool(model.exposure or formula.offsets))


def _holds_words(table: Table, name: str) -> bool:
    """Whether a column holds classes, and not only such words as TRUE and FALSE."""
    if not table.holds_classes(name) or isinstance(table.column(name).dtype, pd.CategoricalDtype):
        return table.holds_classes(name)
    try:
        table.numbers(name)
    except InputError:
        return True
    return False


def _stand_in(open_model: OpenModel, candidates: Sequence[Candidate], plan_with: Callable[[Model], FitPlan]) -> FitPlan:
    """The plan of the first candidate that can be fitted, in its cheapest shape that takes any covariates."""
    errors = []
    for candidate in candidates:
        try:
            return plan_with(open_model.model(replace(candidate, shape=Shape(ridge=True))))
        except InputError as error:
            errors.append(error)
    raise errors[0]
