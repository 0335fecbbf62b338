"""What ppdist asks of a term of the linear predictor.

A term is a block of columns of the design matrix, with a prior on their coefficients. It is made once from the plots,
and is frozen afterwards, so that a map uses the same columns as the fit. Code outside this folder sees the joined
blocks of a `Design`, and does not ask which kind of term gave a column.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from ppdist.core.jit import Array
from ppdist.model.formula.expression import Factor, distinct_columns

Levels = Mapping[str, list[str]]  # the levels of each covariate that is a category, as found at the plots
FIXED_EFFECTS = ""  # the kind of all that a formula writes without calling a kind by its name


@dataclass(frozen=True)
class WrittenTerm:
    """What a formula says of a term, before any plots are known.

    In `y ~ a * b + s(elev, k=8)`, the fixed effects have the factors `a` and `b`, and the products (), (a), (b) and
    (a, b). The second term is of the kind "s", with the factor `elev` and the option k.
    """

    kind: str  # a key of `registry.TERM_KINDS`
    text: str  # the call as the formula has it; empty for the fixed effects
    factors: dict[str, Factor]  # each under its text
    products: tuple[
        tuple[str, ...], ...
    ] = ()  # which factors the fixed effects multiply; the intercept multiplies none
    options: dict[str, Any] = field(default_factory=dict)  # the keyword arguments of a call, which are constants


@dataclass(frozen=True)
class Term(abc.ABC):
    """A term with all that the plots decide about it.

    `data` maps a column's name to its values at `rows` sites: numbers, or for a category numbers or text.
    """

    written: WrittenTerm
    coefficients: list[str]  # one name for each column of the block, unlike those of any other term

    @classmethod
    @abc.abstractmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        """Make the term from the plots, and raise `InputError` for factors or options that it cannot use."""

    @property
    def columns(self) -> list[str]:
        """The names of the covariates that `block` reads."""
        return distinct_columns(self.written.factors.values())

    @abc.abstractmethod
    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        """The term's (rows, coefficients) part of the design matrix. A row where it is not defined is not finite."""

    @property
    @abc.abstractmethod
    def default_prior(self) -> str:
        """The prior of each of its coefficients, as a user would write it: "flat" or "N(mean,variance)"."""

    @abc.abstractmethod
    def record(self) -> dict[str, Any]:
        """All that it froze at the plots, as JSON. The keys become part of the stored format."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        """Make the term again from its `record`."""
