"""A two-part model: one model says whether the response is above zero, and another how much it is if so.

The two share no parameter, so their posteriors are independent, and each is fitted and stored as any model is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ppdist.model.families.family import Family
from ppdist.model.families.two_part import POSITIVE, PRESENCE, TwoPart
from ppdist.model.frozen import FrozenModel

__all__ = ["POSITIVE", "PREFIXES", "PRESENCE", "TwoPartModel", "priors_of", "whole_family"]

# What comes before the names of each part's parameters, in summaries and in priors.
PREFIXES = {PRESENCE: "presence_", POSITIVE: "", "": ""}


@dataclass(frozen=True)
class TwoPartModel(FrozenModel):
    """Its formula is that of the positive part. Its extent, times and knots are those of all plots."""

    presence: FrozenModel = field(kw_only=True)
    positive: FrozenModel = field(kw_only=True)

    @classmethod
    def of(cls, presence: FrozenModel, positive: FrozenModel) -> "TwoPartModel":
        fields = {name: getattr(presence, name) for name in FrozenModel.__dataclass_fields__}
        fields |= {name: getattr(positive, name) for name in ("designs", "loading", "process", "noise")}
        fields["family"] = whole_family(positive.family)
        fields["priors"] = {PREFIXES[PRESENCE] + name: text for name, text in presence.priors.items()} | positive.priors
        return cls(**fields, presence=presence, positive=positive)

    @property
    def submodels(self) -> dict[str, FrozenModel]:
        return {PRESENCE: self.presence, POSITIVE: self.positive}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.positive.columns, *self.presence.columns]))

    @property
    def response_arguments(self) -> dict[str, Any]:
        (design,) = self.presence.designs
        return self.positive.response_arguments | {"zeros": True, "zeros_formula": f"~{design.formula.right_side}"}


def whole_family(positive: Family) -> Family:
    """The family of a response that is zero, or else has this one."""
    return TwoPart(positive.link, positive)


def priors_of(part: str, given: Mapping[str, str]) -> dict[str, str]:
    """Those of a user's priors that are for one part, under the names that it has on its own."""
    prefix = PREFIXES[PRESENCE]
    own = {name: text for name, text in given.items() if str(name).startswith(prefix) == (part == PRESENCE)}
    return {name.removeprefix(prefix): text for name, text in own.items()} if part == PRESENCE else own
