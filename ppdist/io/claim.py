"""What a job may do with a result that is already there."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, flag
from ppdist.io.files.location import Location

FORMAT = 1


class Replace(enum.Enum):
    """Unfinished work on the same inputs is never replaced, so that the same command always goes on."""

    NOTHING = enum.auto()
    OTHERS = enum.auto()  # results of other inputs
    FINISHED = enum.auto()  # those, and a finished result of the same inputs

    @classmethod
    def asked(cls, overwrite: Any) -> "Replace":
        return cls.FINISHED if flag("overwrite", overwrite) else cls.NOTHING


def require_known_format(location: Location, attributes: Mapping[str, Any]) -> None:
    if attributes["ppdist_format"] != FORMAT:
        raise InputError(
            f"{location} has format {attributes['ppdist_format']}, and this ppdist reads {FORMAT}. Upgrade ppdist."
        )


@dataclass(frozen=True)
class Claim:
    kind: str
    inputs: dict[str, Any]
    replace: Replace
    draws: int | None = None  # of a fit, which may be lengthened but not shortened

    def keeps(self, location: Location, found: Mapping[str, Any]) -> bool:
        """Whether to go on with what was found, or to start afresh. Raises if neither may be done."""
        require_known_format(location, found)
        if found["kind"] != self.kind:
            raise InputError(
                f"{location} already exists and holds a {found['kind']}, which a {self.kind} never replaces. "
                "Choose another name."
            )
        if "inputs" not in found:  # stopped while it was being made or deleted
            return False
        names = {**self.inputs, **found["inputs"]}
        if changed := [name for name in names if found["inputs"].get(name) != self.inputs.get(name)]:
            cause = f"it was made from other inputs (different {', '.join(changed)})"
        elif self.draws is not None and found.get("finished_draws", 0) > self.draws:
            cause = f"it has {found['finished_draws']:,} draws a chain, more than the {self.draws:,} asked for"
        else:
            return not (found["complete"] and self.replace is Replace.FINISHED)
        if self.replace is Replace.NOTHING:
            raise InputError(
                f"{location} already exists, and {cause}. Choose another name, or use --overwrite to replace it."
            )
        return False

    def is_met(self, found: Mapping[str, Any] | None) -> bool:
        """Whether a result that is kept leaves nothing to do."""
        return found is not None and found["complete"] and self.draws in (None, found.get("draws"))
