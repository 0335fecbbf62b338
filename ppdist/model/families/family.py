"""The distribution of the response, and what goes with it."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ppdist.errors import InputError, flag, listing, require_choice, suggestion, whole_number

CLASS_LIMIT = 50


@dataclass(frozen=True)
class _Traits:
    links: tuple[str, ...]  # the default first
    quantities: tuple[str, ...]  # what can be predicted; the default first
    options: tuple[str, ...] = ()  # those of `trials`, `exposure`, `baseline` and `separate` that apply
    parameters: tuple[str, ...] = ()  # its own


FAMILIES = {
    "gaussian": _Traits(("identity",), ("observation", "mean"), parameters=("tau2",)),
    "binomial": _Traits(("logit", "probit"), ("probability", "count"), ("trials",)),
    "poisson": _Traits(("log",), ("count", "rate"), ("exposure",)),
    "negative_binomial": _Traits(("log",), ("count", "rate"), ("exposure",), ("dispersion",)),
    "multinomial": _Traits(("logit",), ("probability",), ("baseline", "separate")),
}


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    trials: str | int = 1  # a column, or the number at every site
    baseline: str | None = None
    separate: bool = False  # each class is fitted alone, on its own plots and the baseline's
    classes: tuple[str, ...] = ()  # all of them, once the plots are known

    @classmethod
    def chosen(cls, name: str, link: str | None, **options: Any) -> "Family":
        """From a user's arguments, which it checks."""
        name = re.sub(r"[- ]", "_", name.lower()) if isinstance(name, str) else name
        if isinstance(name, str) and (owners := [key for key, traits in FAMILIES.items() if name in traits.links]):
            raise InputError(f"{name!r} is a link, not a family. Use the family {owners[0]!r} with that link.")
        require_choice("family", name, FAMILIES)
        traits = FAMILIES[name]
        if link is not None and link not in traits.links:
            raise InputError(f"The family {name!r} has no link {link!r}. Choose from {listing(traits.links)}.")
        for option, value in options.items():
            if value is not None and value is not False and option not in traits.options:
                owners = [key for key, other in FAMILIES.items() if option in other.options]
                raise InputError(f"The family {name!r} takes no {option}. That goes with {listing(owners)}.")
        trials, baseline = options["trials"], options["baseline"]
        if not isinstance(trials, str):
            trials = 1 if trials is None else whole_number("trials, if not a column's name,", trials, 1)
        if not isinstance(baseline, str | numbers.Number | None):
            raise InputError(f"baseline must be the label of a class, not {baseline!r}.")
        baseline = None if baseline is None else str(baseline)
        return cls(name, link or traits.links[0], trials, baseline, flag("separate", options["separate"]))

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def has_classes(self) -> bool:
        return "baseline" in FAMILIES[self.name].options

    @property
    def parameters(self) -> tuple[str, ...]:
        return FAMILIES[self.name].parameters

    @property
    def compared(self) -> tuple[str, ...]:
        """The classes that have a linear predictor: all but the baseline."""
        return tuple(label for label in self.classes if label != self.baseline)

    @property
    def trial_columns(self) -> list[str]:
        return [self.trials] if isinstance(self.trials, str) else []

    def quantity(self, wanted: str | None, more: Sequence[str]) -> str:
        """What to predict, checked. The rest of the model offers `more`."""
        offered = [*FAMILIES[self.name].quantities, *more]
        if wanted is not None and wanted not in offered:
            raise InputError(
                f"A {self.name} model cannot predict {wanted!r}. Choose from {listing(offered)}."
                + suggestion(str(wanted), offered)
            )
        return wanted or offered[0]

    def trials_at(self, data: Mapping[str, Any], rows: int) -> Any:
        return data[self.trials] if isinstance(self.trials, str) else np.full(rows, float(self.trials))

    def to_record(self) -> dict[str, Any]:
        return asdict(self) | {"classes": list(self.classes)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Family":
        require_choice("family", record["name"], FAMILIES)
        require_choice("link", record["link"], FAMILIES[record["name"]].links)
        return cls(**{**record, "classes": tuple(record["classes"])})


def indexed(name: str, *labels: str | None) -> str:
    """A parameter's name as users see it: `sigma2`, `sigma2[oak]`, `beta[elev]` or `beta[oak,elev]`."""
    given = [label for label in labels if label is not None]
    return f"{name}[{','.join(given)}]" if given else name
