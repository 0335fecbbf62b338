"""The arrays of draws that a model has, with their labelled dimensions."""

from dataclasses import dataclass

Dimensions = dict[str, tuple[str, ...]]  # the name of each dimension, with the labels along it


@dataclass(frozen=True)
class Variable:
    """An array of a posterior store that has a value for every draw."""

    group: str  # "posterior" and "sample_stats" as in ArviZ, or "latent" for what only predictions need
    name: str
    dimensions: Dimensions  # those that follow chain and draw
    dtype: str = "float64"

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}"

    @property
    def sizes(self) -> list[int]:
        """The shape of one draw."""
        return [len(labels) for labels in self.dimensions.values()]


def unlabelled(name: str, size: int) -> Dimensions:
    """A dimension whose entries have no labels, such as the knots."""
    return {name: ("",) * size}
