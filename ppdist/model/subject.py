"""What is predicted from a model, and what that needs at each site."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel

UNDEFINED = "a category that no plot had, or a value that a transform, an exposure or a number of trials does not allow"


@dataclass(frozen=True)
class Terms:
    design: Array  # (n, p), and then a column for the offset if one is used
    trials: Array

    @property
    def defined(self) -> Array:
        whole = (self.trials >= 0) & (self.trials == np.round(self.trials))
        return np.isfinite(self.design).all(axis=1) & whole

    def __getitem__(self, rows: Array | slice) -> "Terms":
        return Terms(self.design[rows], self.trials[rows])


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
        return list(
            dict.fromkeys([*formula.covariates, *(formula.offset_columns if self.uses_offset else []), *trials])
        )

    @property
    def alternative(self) -> str:
        """For a message about a count's missing exposure or trials."""
        other = "probability" if self.model.family.name == "binomial" else "rate"
        return f" (--quantity {other} needs none)" if self.quantity == "count" else ""

    def terms(self, data: Mapping[str, Array], rows: int) -> Terms:
        design, trials = self.model.design.matrix(data, rows), self.model.family.trials
        if self.uses_offset:
            design = np.column_stack([design, self.model.design.offset(data, rows)])
        if isinstance(trials, str):
            return Terms(design, data[trials].astype(np.float64) if self.quantity == "count" else np.ones(rows))
        return Terms(design, np.full(rows, float(trials)))
