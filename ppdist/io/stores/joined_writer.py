"""Writing the store of a model whose `submodels` each have a whole posterior store inside it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppdist.io.claim import Claim
from ppdist.io.stores.posterior_layout import PLOTS, SUBMODELS
from ppdist.io.stores.posterior_writer import has_sound_plots, put_plots
from ppdist.io.stores.store import Store
from ppdist.model.training_data import PlotColumns


@dataclass(frozen=True)
class JoinedWriter:
    """The outer store holds only the plots, and what is known of the model as a whole."""

    store: Store
    names: list[str]  # of the submodels, and of their stores

    def begin(self, claim: Claim, facts: dict[str, Any], plots: PlotColumns | None) -> bool:
        """Start or take up the store, and say whether anything is left to do."""
        stored = self.store.inspect(claim)
        if claim.is_met(stored):
            return False
        if stored is None:
            stored = self.store.start(claim, facts | {SUBMODELS: self.names}, lambda: None)
        self.store.write_attributes(stored | {"draws": claim.draws, "complete": False})
        if plots is not None and not has_sound_plots(self.store, stored):
            self.store.write(lambda: put_plots(self.store, plots))
        return True

    def finish(self, results: Mapping[str, Any], draws: int) -> None:
        """Add the `results` to the attributes, and mark the store as complete."""
        nodes = [PLOTS, f"{PLOTS}/plots"] if (self.store.location / PLOTS).exists() else []
        for name in self.names:
            metadata = json.loads((self.store.location / name / "zarr.json").read() or b"")
            nodes += [name, *(f"{name}/{node}" for node in metadata["consolidated_metadata"]["metadata"])]
        self.store.finish({**results, "finished_draws": draws}, nodes)
