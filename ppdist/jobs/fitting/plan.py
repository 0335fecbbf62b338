"""A fit whose inputs have been read and checked, before anything is written."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ppdist import defaults
from ppdist.core.draws.noise import derived_seed
from ppdist.errors import InputError, flag, require_choice, whole_number
from ppdist.inference.mcmc.chain import SEGMENT
from ppdist.inference.registry import target_of
from ppdist.io import choice, provenance
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.posterior import Posterior
from ppdist.io.stores.posterior_layout import KIND, refuse_too_many_draws
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.io.tables.sources import read_table
from ppdist.jobs.fitting.stopping import draws_needed
from ppdist.model import sampling
from ppdist.model.methods import METHODS
from ppdist.model.parts import assemble
from ppdist.model.spec import MODEL_OPTIONS, Model
from ppdist.model.training_data import PlotColumns, drawn_sites
from ppdist.model.two_part import priors_of
from ppdist.model.variation import Variation
from ppdist.options import functions
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.solver.residuals.registry import residual_of

_SETTINGS = ("method", "chains", "seed", "confidential")  # the inputs of a fit besides its plots and its model


@dataclass(frozen=True)
class FitPlan:
    """A fit whose inputs have all been read and checked."""

    prepared: Prepared
    given_priors: dict[str, str]  # as the user wrote them
    store: Store
    inputs: dict[str, Any]  # the digests and settings by which a store is known to hold this fit
    method: str
    chains: int
    draws: int
    seed: int
    knots: Any = None  # as the user gave them
    choice: dict[str, Any] | None = None  # the record of how `auto` chose the model, if it did
    records: dict[str, Any] = field(default_factory=dict)  # of its arguments and any sampling design, by attribute
    ess: int | None = None  # the effective draws at which the chains stop, if that is before `draws`

    @property
    def submodels(self) -> dict[str, "FitPlan"]:
        """The plan of each of the model's `submodels`, which is the plan itself unless it has two parts."""
        settings = {name: self.inputs[name] for name in _SETTINGS if name in self.inputs}
        plans = {
            name: replace(
                self,
                prepared=prepared,
                given_priors=priors_of(name, self.given_priors),
                store=self.store.inside(name),
                inputs=prepared.inputs | settings,
                seed=derived_seed(self.seed, name),
                choice=None,
                records={},
            )
            for name, prepared in self.prepared.submodels.items()
        }
        return plans or {"": self}

    @property
    def facts(self) -> dict[str, Any]:
        """The attributes with which its store starts."""
        prepared = self.prepared
        facts = {"plots": prepared.sites.shape[1], "dropped_rows": prepared.dropped, "given_priors": self.given_priors}
        return facts | self.records | ({choice.ATTRIBUTE: self.choice} if self.choice else {})

    @property
    def stored_plots(self) -> PlotColumns | None:
        return None if self.inputs["confidential"] else self.prepared.columns

    def claim(self, replacing: Replace) -> Claim:
        return Claim(KIND, self.inputs, replacing, self.draws)

    def next_round(self, replacing: Replace) -> "FitPlan":
        """The plan with the draws that are to be reached next. It is done if the stored chains have reached `ess`."""
        if self.ess is None:
            return self
        stored = self.store.inspect(self.claim(replacing))
        if stored is None:
            draws = SEGMENT
        elif stored["complete"]:
            summary = Posterior(StoredFit.open(self.store)).summary()
            draws = draws_needed(summary, stored["draws"], self.ess, self.draws)
        else:
            draws = stored["draws"]
        return replace(self, draws=min(draws, self.draws))

    def is_done(self, replacing: Replace) -> bool:
        """Whether this very fit is there and is to be kept. Raises if something is in the way."""
        return self.claim(replacing).is_met(self.store.inspect(self.claim(replacing)))


def plan_fit(
    model: Model,
    plots: Any,
    output: Location,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    sampling_weights: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    method: str = defaults.METHOD,
    chains: int = defaults.CHAINS,
    draws: int = defaults.CHAIN_DRAWS,
    ess: int | None = None,
    seed: int = defaults.SEED,
    confidential: bool = False,
    spare_rasters: Any = None,
    spare_nodata: Any = None,
) -> FitPlan:
    """Read and check a fit's inputs. Without `rasters`, those of a job's map give the columns that the table lacks."""
    if output.suffix not in ("", ".zarr"):
        raise InputError(f"A fit is written as Zarr, so {output.name} should end in .zarr.")
    chains = whole_number("chains", chains, 1, defaults.MOST_CHAINS)
    seed = whole_number("seed", seed, 0)
    draws = whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    process = assemble(model).process
    check_method(method, assemble(model).variation)
    if ess is not None:
        ess = whole_number("ess", ess, 1)
        if "ess_bulk" not in METHODS[method].diagnostics:
            raise InputError(f"`ess=` stops chains, and `method={method!r}` has none. Choose its `draws=` instead.")
    if flag("confidential", confidential) and not residual_of(process).is_white:
        raise InputError(
            f"A map from the process {process.name!r} needs the plots, so its store cannot be confidential."
        )
    table = read_table(plots, "plots", coords, crs)
    design = sampling.Sampling.chosen(sampling_weights, strata, cluster)
    spare = rasters is None
    rasters = spare_rasters if spare else rasters
    prepared = prepare(model, table, rasters, spare=spare, nodata=nodata, spare_nodata=spare_nodata, sampling=design)
    for each in prepared.submodels.values() or [prepared]:
        refuse_too_many_draws(each.model, drawn_sites(each.linked_plots), chains * draws)
        for part, part_plots in zip(each.model.parts, each.parts, strict=True):
            target_of(part, part_plots).refuse_incomputable()
    settings = {"method": method, "chains": chains, "seed": seed, "confidential": bool(confidential)}
    inputs = prepared.inputs | settings
    has_all_columns = all(map(table.has, prepared.columns.names))
    given = vars(model) | settings | {"plots": plots, "coords": coords, "crs": crs, "nodata": nodata}
    given |= {"rasters": None if spare and has_all_columns else rasters}
    given |= {"sampling_weights": sampling_weights, "strata": strata, "cluster": cluster}
    records = {provenance.ATTRIBUTE: provenance.recorded([*functions.FIT, *MODEL_OPTIONS], given)}
    if design.columns:
        inputs["sampling design"] = digest(design.record)
        records[sampling.ATTRIBUTE] = design.record
    priors = dict(model.priors)
    return FitPlan(
        prepared, priors, Store(output), inputs, method, chains, draws, seed, model.knots, records=records, ess=ess
    )


def check_method(method: str, variation: Variation) -> None:
    """Refuse a method that is unknown, or that cannot fit this variation of the model."""
    require_choice("method", method, METHODS)
    variation.check_method(method)
