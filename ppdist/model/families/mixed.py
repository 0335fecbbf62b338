"""Several outcomes that each have a family of their own. Their processes are correlated as in any joint model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.quantity import MEAN, OBSERVATION, Converter, FamilyDraws, Quantity, Sample, SiteFacts
from ppdist.model.formula.parsing import Formula


@dataclass(frozen=True)
class Mixed(LinkFamily):
    """It answers for the model as a whole. What concerns one outcome is asked of the family that `of_outcome` gives."""

    members: tuple[Family, ...] = ()

    name: ClassVar[str] = "mixed"
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

    @classmethod
    def of(cls, members: Sequence[Family]) -> "Mixed":
        return cls("", tuple(member.in_latent_form() for member in members))

    def of_outcome(self, outcome: int) -> Family:
        return self.members[outcome]

    def with_outcome(self, outcome: int, family: Family) -> Self:
        return replace(self, members=(*self.members[:outcome], family, *self.members[outcome + 1 :]))

    @property
    def chosen_as(self) -> dict[str, Any]:
        options = {name: value for member in self.members for name, value in member.arguments.items()}
        links = [member.link for member in self.members if member.link != member.links[0]]
        return {"family": [member.name for member in self.members], "link": next(iter(links), None), **options}

    @property
    def description(self) -> str:
        return "; ".join(member.description or member.name for member in self.members)

    @property
    def parameter_names(self) -> list[str]:
        return list(dict.fromkeys(name for member in self.members for name in member.parameter_names))

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        for member, formula in zip(self.members, formulas, strict=True):
            if not member.goes_with_other_outcomes:
                raise InputError(f"The family {member.name!r} takes one formula, whose response holds all the classes.")
            if member.arguments.get("trials", 1) != 1:
                raise InputError("Outcomes with different families take no `trials=`. Fit that outcome on its own.")
            member.check_formulas([formula])

    @property
    def quantities(self) -> Sequence[Quantity]:
        observations = [member.quantity(member.observation) for member in self.members]
        means = [member.expectation_of_one for member in self.members]
        return _joined(OBSERVATION, "a new observation", observations), _joined(MEAN, "the mean surface", means)

    def _of_no_outcome(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError("Ask the family of one outcome.")

    likelihood = moments = roughly_linear = _of_no_outcome


def _joined(name: str, meaning: str, quantities: Sequence[Quantity]) -> Quantity:
    """The quantity that is one of these for each outcome."""

    def converter(draws: FamilyDraws) -> Converter:
        return _EachOwn([quantity.converter(draws.of_outcome(j)) for j, quantity in enumerate(quantities)])

    def marginal(draws: FamilyDraws, outcome: int) -> Marginal:
        own = quantities[outcome].marginal
        assert own is not None
        return own(draws.of_outcome(outcome), 0)

    has_marginals = all(quantity.marginal is not None for quantity in quantities)
    adds_nugget = any(quantity.adds_nugget for quantity in quantities)
    return Quantity(name, meaning, converter, marginal if has_marginals else None, adds_nugget=adds_nugget)


@dataclass(frozen=True)
class _EachOwn:
    converters: Sequence[Converter]

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for j, converter in enumerate(self.converters):
            linear[j] = converter(linear[j : j + 1], sites).values[0]
        return Sample(linear)
