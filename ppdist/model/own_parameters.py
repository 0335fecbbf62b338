"""The parameters of the response's own distribution: those of each outcome's family, and then those of its noise.

Likelihoods and converters take them as one vector. A store holds them as one variable for each name.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.families.family import Family
from ppdist.model.families.parameter import Parameter
from ppdist.model.naming import indexed
from ppdist.model.noise import Noise
from ppdist.model.variables import Dimensions


class Entry(NamedTuple):
    """One number of the vector."""

    outcome: int
    outcome_label: str | None  # None for a lone outcome
    parameter: Parameter

    @property
    def name(self) -> str:
        """Its full name, such as `dispersion[oak]`."""
        return indexed(self.parameter.name, self.outcome_label, self.parameter.label)


@dataclass(frozen=True)
class OwnParameters:
    entries: tuple[Entry, ...]
    outcome_count: int

    @classmethod
    def of(cls, family: Family, noise: Noise, outcome_labels: Sequence[str | None]) -> "OwnParameters":
        entries = [
            Entry(outcome, label, parameter)
            for outcome, label in enumerate(outcome_labels)
            for parameter in (*family.of_outcome(outcome).parameters, *noise.parameters)
        ]
        return cls(tuple(entries), len(outcome_labels))

    def __len__(self) -> int:
        return len(self.entries)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each outcome's part of the vector."""
        return slices_of([sum(entry.outcome == j for entry in self.entries) for j in range(self.outcome_count)])

    @functools.cached_property
    def positions(self) -> dict[str, list[int]]:
        """For each stored variable, where its values are in the vector."""
        positions: dict[str, list[int]] = {}
        for position, entry in enumerate(self.entries):
            positions.setdefault(entry.parameter.name, []).append(position)
        return positions

    @property
    def dimensions(self) -> dict[str, Dimensions]:
        """The dimensions of each stored variable. Only a lone outcome has parameters with labels."""
        dimensions: dict[str, Dimensions] = {}
        for name, positions in self.positions.items():
            entries = [self.entries[position] for position in positions]
            labels = tuple(filter(None, (entry.outcome_label or entry.parameter.label for entry in entries)))
            by_outcome = "outcome" if len(entries) == self.outcome_count else f"{name}_outcome"
            dimensions[name] = {entries[0].parameter.dimension or by_outcome: labels} if labels else {}
        return dimensions

    def split(self, vector: Array) -> dict[str, Array]:
        """One draw of each stored variable."""
        return {name: vector[positions] for name, positions in self.positions.items()}

    def joined(self, stored: Mapping[str, Array], draws: int) -> Array:
        """The (draws, entries) vectors from the stored variables. One that is not stored on its own is zero."""
        vectors = np.zeros((draws, len(self)))
        for name in self.positions.keys() & stored.keys():
            vectors[:, self.positions[name]] = stored[name].reshape(draws, -1)
        return vectors
