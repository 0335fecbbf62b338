"""What ppdist asks of a term of the linear predictor.

A term is a block of columns of the design matrix, with a prior on their coefficients. It is made once from the plots,
and is frozen afterwards, so that a map uses the same columns as the fit. Code outside this folder sees the joined
blocks of a `Design`, and does not ask which kind of term gave a column.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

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
    # Which factors the fixed effects multiply. The intercept multiplies none.
    products: tuple[tuple[str, ...], ...] = ()
    options: dict[str, Any] = field(default_factory=dict)  # the keyword arguments of a call that are constants
    keyword_factors: dict[str, str] = field(default_factory=dict)  # the text of each of its other keyword arguments
    positional_factors: tuple[str, ...] = ()  # the texts of its positional arguments


class Evidence(NamedTuple):
    """What a term may learn from besides its own covariates. Both are (any, plots)."""

    others: Array  # the columns of the other terms, of which each term's have a total mean square of about 1
    responses: Array  # on a scale on which they are roughly linear in the covariates


@dataclass(frozen=True)
class Term(abc.ABC):
    """A term with all that the plots decide about it.

    `data` maps a column's name to its values at `rows` sites: numbers, or for a category numbers or text.
    """

    written: WrittenTerm
    coefficients: list[str]  # one name for each column of the block, unlike those of any other term

    is_reported: ClassVar[bool] = True  # whether a summary lists its coefficients

    @classmethod
    def check(cls, written: WrittenTerm) -> None:
        """Refuse a call that is wrong whatever the plots."""
        return

    @classmethod
    @abc.abstractmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        """Make the term from the plots, and raise `InputError` for factors or options that it cannot use."""

    def informed_by(self, data: Mapping[str, Array], evidence: Evidence) -> Self:
        """The term after it has also seen the response, if its columns depend on that."""
        return self

    @property
    def label(self) -> str:
        """Its name among the parameters."""
        return self.written.text

    @property
    def description(self) -> str:
        """Any line for the summary of a fit."""
        return ""

    @property
    def relevance(self) -> dict[str, float]:
        """How fast it changes with each of its factors, in their SDs, if it has learned that."""
        return {}

    @property
    def periodic_columns(self) -> list[str]:
        """Those of its covariates that are angles, and so may not be averaged."""
        return []

    @property
    def penalty(self) -> float:
        """The prior precision of each coefficient at a term variance of 1. It is 0 for a term without that variance."""
        return 0.0

    @property
    def columns(self) -> list[str]:
        """The names of the covariates that `block` reads."""
        return distinct_columns(self.written.factors.values())

    @abc.abstractmethod
    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        """The term's (rows, coefficients) part of the design matrix. A row where it is not defined is not finite."""

    @property
    @abc.abstractmethod
    def default_prior(self) -> str | None:
        """The prior of each of its coefficients, "flat" or "N(mean,variance)". It is None if it has a `penalty`."""

    @abc.abstractmethod
    def record(self) -> dict[str, Any]:
        """All that it froze at the plots, as JSON. The keys become part of the stored format."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        """Make the term again from its `record`."""
