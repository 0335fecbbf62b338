"""The sites of a prediction: where they are, and all that the model needs to know at each."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel

# Turns a raster's rows and columns, which may be fractional, into (axes, n) coordinates in the embedding space.
Locate = Callable[[Array, Array], Array]
Members = Array | slice  # some of a set of sites: their indices, or a run of them from a start to a stop


def within(members: Members, part: slice) -> Members:
    """The members at these positions among the `members`."""
    if isinstance(members, slice):
        return slice(members.start + part.start, members.start + part.stop)
    return members[part]


@dataclass(frozen=True)
class Points:
    """Places that may lie anywhere, such as the rows of a table."""

    coordinates: Array  # (axes, n), in the embedding space
    keys: Array  # (n,) uint64. A place's key selects its noise, so that its draws do not depend on the other places.

    @classmethod
    def numbered(cls, coordinates: Array, numbers: Array | None = None) -> "Points":
        """Points whose keys are these `numbers`, or else their own positions."""
        numbers = np.arange(coordinates.shape[1]) if numbers is None else numbers
        return cls(coordinates, numbers.astype(np.uint64))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Array | slice) -> "Points":
        return Points(self.coordinates[:, index], self.keys[index])

    def blocks(self, side: int) -> list[Array]:
        """The indices of the places that are best predicted together. Points are all in one block."""
        return [np.arange(len(self))]


@dataclass
class Pixels:
    """Pixels of a raster. They are located only on demand, because interpolation needs the coordinates of few."""

    rows: Array  # on the whole grid, so that tiling changes nothing
    columns: Array
    locate: Locate
    # Not a `functools.cached_property`, whose lock all instances and threads share before Python 3.12.
    _coordinates: Array | None = field(default=None, init=False, repr=False)

    @property
    def coordinates(self) -> Array:
        """The pixels' centres in the embedding space, as (axes, n)."""
        if self._coordinates is None:
            self._coordinates = self.locate(self.rows, self.columns)
        return self._coordinates

    @property
    def keys(self) -> Array:
        """Each pixel's row and column as one uint64, which selects its noise."""
        return _packed(self.rows, self.columns)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Array | slice) -> "Pixels":
        return Pixels(self.rows[index], self.columns[index], self.locate)

    def blocks(self, side: int) -> list[Array]:
        """The indices of the pixels in each square of this `side`. The squares are anchored to the grid."""
        squares = _packed(self.rows // side, self.columns // side)
        order = np.argsort(squares, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(squares[order])) + 1)

    def are_in_one_block(self, side: int) -> bool:
        return all(numbers.min() // side == numbers.max() // side for numbers in (self.rows, self.columns))


def _packed(rows: Array, columns: Array) -> Array:
    return (rows.astype(np.uint64) << np.uint64(32)) | columns.astype(np.uint64)


@dataclass(frozen=True)
class Sites:
    """Places with their covariates. `PredictionRequest.sites_at` makes them from the columns of a table or a tile."""

    places: Points | Pixels
    design: Array  # (n, columns): each outcome's design matrix, followed by its offset if the quantity uses one
    sizes: Array  # (n,): the numbers of trials, or the pixels' areas if the quantity `uses_area`
    # (n,): what the kernel needs besides a place, which is the region's number or the time. It is NaN if unknown.
    extra_coordinate: Array | None = None
    steps: Array | None = None  # (n,): the time steps, in a dynamic model
    outside: Array | None = None  # (n,): how many covariates are outside the plots' range
    extrapolated: Array | None = None  # (n,): whether a covariate is far outside the plots' range
    dissimilarity: Array | None = None  # (n, 2): what `Applicability.at` gives, if that was asked for
    before: "Sites | None" = None  # for a change, the same places at its first time

    @classmethod
    def of(
        cls, model: FrozenModel, places: Points | Pixels, design: Array, sizes: Array, regions_or_times: Array | None
    ) -> "Sites":
        """Give the regions or times to the part of the model that uses them: its kernel, or its steps."""
        steps = model.variation.steps
        if steps is None:
            return cls(places, design, sizes, extra_coordinate=regions_or_times)
        return cls(places, design, sizes, steps=steps.index(regions_or_times))

    @property
    def pixels(self) -> Pixels | None:
        """The places, if they lie on a raster, over which a smooth field can be interpolated."""
        return self.places if isinstance(self.places, Pixels) else None

    @property
    def points(self) -> Array:
        """The kernel's arguments: the (axes, n) coordinates, with a last row of regions or times if it has those."""
        if self.extra_coordinate is None:
            return self.places.coordinates
        return np.vstack([self.places.coordinates, self.extra_coordinate])

    @property
    def defined(self) -> Array:
        """Flag the sites that can be predicted: those with a finite design, whole trials, and a known region."""
        flags = np.isfinite(self.design).all(axis=1) & (self.sizes >= 0) & (self.sizes == np.round(self.sizes))
        if self.extra_coordinate is not None:
            flags &= np.isfinite(self.extra_coordinate)
        if self.before is not None:
            flags &= self.before.defined
        return flags

    def smooth_parts(self) -> Iterator[tuple[Members, Pixels]]:
        """The pixels of each region or time. The fields of one are smooth, and go on past that region's border."""
        pixels = self.pixels
        assert pixels is not None
        if self.extra_coordinate is None:
            yield slice(0, len(self)), pixels
            return
        for value in np.unique(self.extra_coordinate):
            inside = np.flatnonzero(self.extra_coordinate == value)
            locate = functools.partial(_with_extra_coordinate, pixels.locate, value)
            yield inside, Pixels(pixels.rows[inside], pixels.columns[inside], locate)

    def smooth_blocks(self, side: int) -> Iterator[tuple[Members, Pixels]]:
        """The same, further divided among the squares of this `side`."""
        for members, pixels in self.smooth_parts():
            if pixels.are_in_one_block(side):
                yield members, pixels
                continue
            indices = np.arange(len(self))[members]
            for block in pixels.blocks(side):
                yield indices[block], pixels[block]

    def novelty_at(self, members: Members) -> dict[str, Any]:
        """Those of its fields that say how unlike the plots some of the sites are, as far as it has them."""
        fields = {"outside": self.outside, "dissimilarity": self.dissimilarity}
        return {name: values[members] for name, values in fields.items() if values is not None}

    def since(self, before: "Sites") -> "Sites":
        """The sites of the change from `before` to these. A covariate is outside the range if it is at either time."""
        assert self.extrapolated is not None and before.extrapolated is not None
        earlier = before.novelty_at(slice(None))
        novelty = {name: np.maximum(values, earlier[name]) for name, values in self.novelty_at(slice(None)).items()}
        return replace(self, before=before, extrapolated=before.extrapolated | self.extrapolated, **novelty)

    def as_points(self) -> "Sites":
        """The same sites with the same noise, for pixels that are too scattered to interpolate between."""
        before = None if self.before is None else self.before.as_points()
        return replace(self, places=Points(self.places.coordinates, self.places.keys), before=before)

    def with_sizes(self, sizes: Array) -> "Sites":
        before = None if self.before is None else self.before.with_sizes(sizes)
        return replace(self, sizes=sizes, before=before)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: Array | slice) -> "Sites":
        return Sites(**{name: values[index] for name, values in vars(self).items() if values is not None})


def _with_extra_coordinate(locate: Locate, value: float, rows: Array, columns: Array) -> Array:
    return np.vstack([locate(rows, columns), np.full(len(rows), value)])
