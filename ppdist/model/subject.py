"""What is predicted from a model, and what that needs at each site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.levels import positions_of

UNDEFINED = "a category or region that no plot had, or a value that a transform, exposure or number of trials forbids"


@dataclass(frozen=True)
class Terms:
    design: Array  # (n, p), and then a column for the offset if one is used
    trials: Array
    regions: Array | None = None  # their numbers, or -1 for one that no plot had

    @property
    def defined(self) -> Array:
        whole = (self.trials >= 0) & (self.trials == np.round(self.trials))
        return np.isfinite(self.design).all(axis=1) & whole & (self.regions is None or self.regions >= 0)

    def __getitem__(self, rows: Array | slice) -> "Terms":
        return Terms(self.design[rows], self.trials[rows], None if self.regions is None else self.regions[rows])


@dataclass(frozen=True)
class Subject:
    model: FrozenModel
    quantity: str

    @classmethod
    def of(cls, model: FrozenModel, quantity: str | None = None) -> "Subject":
        return cls(model, model.family.quantity(quantity))

    @property
    def uses_offset(self) -> bool:
        """A rate is for one unit of exposure."""
        return bool(self.model.design.formula.offsets) and self.quantity != "rate"

    @property
    def columns(self) -> list[str]:
        formula = self.model.design.formula
        trials = self.model.family.trial_columns if self.quantity == "count" else []
        sizes = [*(formula.offset_columns if self.uses_offset else []), *trials]
        return list(dict.fromkeys([*formula.covariates, *sizes, *self.label_columns]))

    @property
    def label_columns(self) -> dict[str, Sequence[str]]:
        """Those of `columns` that hold labels and not measurements, with the labels that the plots had."""
        kernel, design = self.model.kernel, self.model.design
        regions = {kernel.region_column: kernel.regions} if kernel.region_column else {}
        return {name: labels for name, labels in {**regions, **design.levels}.items() if name not in design.ranges}

    def purpose(self, column: str) -> str:
        """For a message about a missing column."""
        if column in self.model.design.formula.covariates:
            return "for the formula"
        if column == self.model.kernel.region_column:
            return "for the regions"
        other = "probability" if self.model.family.name == "binomial" else "rate"
        return f"for the {self.quantity}" + (f" (--quantity {other} needs none)" if self.quantity == "count" else "")

    def terms(self, data: Mapping[str, Array], rows: int) -> Terms:
        design, trials = self.model.design.matrix(data, rows), self.model.family.trials
        if self.uses_offset:
            design = np.column_stack([design, self.model.design.offset(data, rows)])
        kernel = self.model.kernel
        regions = positions_of(data[kernel.region_column], kernel.regions) if kernel.region_column else None
        if isinstance(trials, str):
            return Terms(
                design, data[trials].astype(np.float64) if self.quantity == "count" else np.ones(rows), regions
            )
        return Terms(design, np.full(rows, float(trials)), regions)
