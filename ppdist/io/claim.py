"""The rules by which a job resumes, replaces or refuses a result that is already at its destination."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, flag
from ppdist.io.files.location import Location

# The version of the stored format, which every fit and map records as its `ppdist_format` attribute. Format 2 only adds
# to format 1, so stores of both are read, finished and lengthened alike.
FORMAT = 2


class Replace(enum.Enum):
    """Which existing results a job may replace.

    Unfinished work on the same inputs is never replaced, so that running a command again always resumes it.
    """

    NOTHING = enum.auto()
    OTHERS = enum.auto()  # results that were made from other inputs
    FINISHED = enum.auto()  # results of other inputs, and also a finished result of the same inputs

    @classmethod
    def asked(cls, overwrite: Any) -> "Replace":
        """The policy that a user's `overwrite` argument stands for."""
        return cls.FINISHED if flag("overwrite", overwrite) else cls.NOTHING


def require_known_format(location: Location, attributes: Mapping[str, Any]) -> None:
    """Raise unless the result with these attributes has a format that this ppdist reads."""
    if attributes["ppdist_format"] not in range(1, FORMAT + 1):
        raise InputError(
            f"{location} has format {attributes['ppdist_format']}, and this ppdist reads up to {FORMAT}. "
            "Upgrade ppdist."
        )


@dataclass(frozen=True)
class Claim:
    """The result that a job wants to have at a location, and what it may replace to get it."""

    kind: str  # "posterior", "map" or "total"
    inputs: dict[str, Any]  # the digests and settings that decide the result, under the names that messages use
    replace: Replace
    draws: int | None = None  # for a fit, the draws of each chain; a stored fit may be lengthened but not shortened
    # Those of the inputs that a result of an earlier release lacks. Such a result is kept, and is finished its own way.
    added_inputs: frozenset[str] = frozenset()

    def keeps(self, location: Location, attributes: Mapping[str, Any]) -> bool:
        """Whether to keep the result that has these attributes, or to start afresh. Raises if neither is allowed."""
        require_known_format(location, attributes)
        if attributes["kind"] != self.kind:
            raise InputError(
                f"{location} already exists and holds a {attributes['kind']}, which a {self.kind} never replaces. "
                "Choose another name."
            )
        if "inputs" not in attributes:  # a job was stopped while it was creating or deleting the store
            return False
        mismatch = self._mismatch(attributes)
        if mismatch is None:
            return not (attributes["complete"] and self.replace is Replace.FINISHED)
        if self.replace is Replace.NOTHING:
            raise InputError(
                f"{location} already exists, and {mismatch}. Choose another name, or replace it with `overwrite=True`."
            )
        return False

    def _mismatch(self, attributes: Mapping[str, Any]) -> str | None:
        """A clause that says why a stored result cannot become the claimed one, or None if it can."""
        changed = self.changed_inputs(attributes["inputs"])
        if changed:
            return f"it was made from other inputs (different {', '.join(changed)})"
        if self.draws is not None and attributes.get("finished_draws", 0) > self.draws:
            return f"it has {attributes['finished_draws']:,} draws a chain, more than the {self.draws:,} asked for"
        return None

    def changed_inputs(self, stored: Mapping[str, Any]) -> list[str]:
        """The names of the inputs in which a stored result differs from the claimed one."""
        names = [name for name in {**self.inputs, **stored} if name in stored or name not in self.added_inputs]
        return [name for name in names if stored.get(name) != self.inputs.get(name)]

    def is_met(self, attributes: Mapping[str, Any] | None) -> bool:
        """Whether nothing is left to do, given the attributes of the result that is kept, or None if none is."""
        if attributes is None or not attributes["complete"]:
            return False
        return self.draws is None or self.draws == attributes.get("draws")
