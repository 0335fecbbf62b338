"""What the terms that regularise themselves share.

The coefficients of such a term are independent and normal, around zero. Their variance is a parameter of the model, so
the plots decide how much the term may explain. It is stated as the `term_variance`: the prior variance of all that the
term adds to the linear predictor, averaged over the plots.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, listing, suggestion, whole_number
from ppdist.model.terms.term import Term, WrittenTerm

_LABELLED_FACTORS = 3  # a term with more is named after its first


@dataclass(frozen=True)
class PenalisedTerm(Term):
    mean_square: float  # the sum of its columns' mean squares at the plots

    @property
    def label(self) -> str:
        return label_of(self.written)

    @property
    def penalty(self) -> float:
        return self.mean_square

    @property
    def default_prior(self) -> None:
        return None


def label_of(written: WrittenTerm) -> str:
    """The term's name among the parameters: its call without any constants, and with a long list cut short."""
    positional = written.positional_factors
    shown = list(positional) if len(positional) <= _LABELLED_FACTORS else [next(iter(positional)), "..."]
    shown += [f"{keyword}={text}" for keyword, text in written.keyword_factors.items()]
    return f"{written.kind}({', '.join(shown)})"


def check_keywords(written: WrittenTerm, constants: Collection[str], factors: Collection[str] = ()) -> None:
    """Refuse a call with no covariate, or with keyword arguments other than these."""
    if not written.positional_factors:
        raise InputError(f"{written.text} needs a covariate, as in {written.kind}(elev).")
    known = [*constants, *factors]
    for keyword in (*written.options, *written.keyword_factors):
        if keyword not in known:
            offered = f"It takes {listing(known)}." if known else "It takes only covariates."
            raise InputError(f"{written.text} has no option {keyword!r}. {offered}{suggestion(keyword, known)}")
        if keyword in factors and keyword in written.options:
            raise InputError(f"In {written.text}, {keyword}= must be a column, written without quotes.")
        if keyword in constants and keyword in written.keyword_factors:
            raise InputError(f"In {written.text}, {keyword}= must be a number.")


def size_option(written: WrittenTerm, default: int, least: int, most: int) -> int:
    """The value of the option k, which sets the size of a term's basis."""
    value: Any = written.options.get("k", default)
    try:
        return whole_number("k", value, least, most)
    except InputError:
        raise InputError(f"In {written.text}, k= must be a whole number from {least} to {most:,}.") from None
