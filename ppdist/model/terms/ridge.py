"""`ridge(a, b, ...)`: slopes for many covariates, which shrink towards zero together (Hoerl and Kennard 1970).

It serves covariates that are collinear, or more numerous than the plots.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.terms.penalised import PenalisedTerm, check_keywords
from ppdist.model.terms.standardised import Standardised
from ppdist.model.terms.term import Levels, WrittenTerm

_COEFFICIENT_LIMIT = 2000  # a round number; the solver's cost grows with its square


@dataclass(frozen=True)
class Ridge(PenalisedTerm):
    """Each coefficient is the effect of one SD of its covariate, and is named like `ridge(elev)`."""

    covariates: Standardised

    @classmethod
    def check(cls, written: WrittenTerm) -> None:
        check_keywords(written, constants=())

    @classmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        covariates = Standardised.learn(written.factors, levels, data)
        if len(covariates.names) > _COEFFICIENT_LIMIT:
            raise InputError(
                f"{written.text:.60} has {len(covariates.names):,} coefficients, and the limit is "
                f"{_COEFFICIENT_LIMIT:,}. Take covariates out, or regroup a category."
            )
        return cls._of(written, covariates)

    @classmethod
    def _of(cls, written: WrittenTerm, covariates: Standardised) -> Self:
        varying = len(np.unique(covariates.owners[covariates.multipliers > 0]))
        return cls(written, [f"ridge({name})" for name in covariates.names], max(varying, 1), covariates)

    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        return self.covariates.at(data, rows).T

    def record(self) -> dict[str, Any]:
        return {"covariates": self.covariates.record()}

    @classmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        return cls._of(written, Standardised.restore(written.factors, levels, record["covariates"]))
