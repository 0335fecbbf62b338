"""How independent processes v(s) are mixed into the layers w(s) = A v(s), where A is constant or varies in space."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ppdist.core.draws.mixing import mix_full, mix_lower
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws

# Adds to (sites, draws) values a standard normal noise times the (sites, draws) scales. The number selects the noise.
AddNoise = Callable[[Array, Array, int], None]


class Mixer(Protocol):
    """A at one block of sites, in each draw."""

    def __call__(self, processes: Array) -> Array:
        """Turn the (processes, sites, draws) values of the processes, which it may overwrite, into the layers'."""

    def correlations(self) -> Array:
        """The correlations of A A' below its diagonal, row by row, as (pairs, sites, draws)."""

    def loadings(self) -> Array:
        """The lower triangle of A for processes of unit variance, row by row, as (entries, sites, draws)."""


class Mixing(abc.ABC):
    """A model's matrix A, for one set of draws."""

    magnification: ClassVar[float]  # of an error in the fields. The shortcuts' tolerance is divided by it.
    keeps_layers_normal: ClassVar[bool]  # whether the layers at a new site are normal, given a draw

    def __init__(self, model: FrozenModel, draws: Draws) -> None:
        self.model = model
        self.draws = draws

    @abc.abstractmethod
    def at(self, fields: Array, add_noise: AddNoise) -> tuple[Array, Mixer]:
        """From all the fields at a block of sites, return those of the processes, and A there."""


class ConstantMixing(Mixing):
    """A is the same everywhere."""

    magnification = 1.0
    keeps_layers_normal = True

    def __init__(self, model: FrozenModel, draws: Draws) -> None:
        super().__init__(model, draws)
        self._groups = model.loading.groups if model.loading.correlated else ()
        self._blocks = np.ascontiguousarray(np.moveaxis(draws.mixing, 0, -1))  # (groups, size, size, draws)

    def at(self, fields: Array, add_noise: AddNoise) -> tuple[Array, Mixer]:
        return fields, self

    def __call__(self, processes: Array) -> Array:
        for group, block in zip(self._groups, self._blocks, strict=False):
            mix_lower(processes[group], block.astype(processes.dtype))
        return processes

    def correlations(self) -> Array:
        raise NotImplementedError("Constant correlations are parameters of the fit, and are not mapped.")

    def loadings(self) -> Array:
        raise NotImplementedError("Constant loadings follow from the parameters of the fit, and are not mapped.")


class FactorMixing(ConstantMixing):
    """A is the same everywhere, and has a column for each factor."""

    def __call__(self, processes: Array) -> Array:
        return mix_full(np.ascontiguousarray(processes), self._blocks[0].astype(processes.dtype))


class LocalMixing(Mixing):
    """Each entry of A(s) is a process, whose field comes after those of the layers' processes."""

    magnification = 5.0  # a round allowance for the product of two fields, one of which may be exponentiated
    keeps_layers_normal = False

    def at(self, fields: Array, add_noise: AddNoise) -> tuple[Array, Mixer]:
        means, scales = fields
        count = len(self.draws.processes)
        for entry in range(count, len(means)):
            add_noise(means[entry], scales[entry], entry)
        return fields[:, :count], _LocalMatrix.of(self.draws, means[count:])


@dataclass(frozen=True)
class _LocalMatrix:
    """The lower triangle of A(s), scaled for processes whose SDs are `sds`."""

    rows: list[Array]  # row j is (j + 1, sites, draws)
    sds: Array  # (processes, 1, draws): the diagonal of A where no entry departs from its centre

    @classmethod
    def of(cls, draws: Draws, departures: Array) -> "_LocalMatrix":
        """Build it in the memory of the entries' (entries, sites, draws) departures. A diagonal one is a log."""
        sds = np.sqrt([process.sigma2 for process in draws.processes])[:, None].astype(departures.dtype)
        rows = np.split(departures, np.cumsum(np.arange(1, len(sds))))
        for j, row in enumerate(rows):
            np.exp(row[j], out=row[j])
            row[:j] /= sds[:j]
            row[:j] += draws.mixing[:, 0, j, :j].T[:, None].astype(row.dtype)
        return cls(rows, sds)

    def __call__(self, processes: Array) -> Array:
        for j in reversed(range(len(self.rows))):
            processes[j] = _dot(self.rows[j], processes[: j + 1])
        return processes

    def correlations(self) -> Array:
        directions = [row / np.sqrt(_dot(row, row)) for row in self._unit_rows()]
        cosines = [_dot(row[: k + 1], directions[k]) for j, row in enumerate(directions) for k in range(j)]
        return np.clip(cosines, -1, 1)

    def loadings(self) -> Array:
        return np.concatenate(self._unit_rows())

    def _unit_rows(self) -> list[Array]:
        """The rows of A(s) for processes of unit variance."""
        return [row * self.sds[: len(row)] for row in self.rows]


def local_roots(centre: Array, departures: Array) -> Array:
    """One draw's A(s) for processes of unit variance, as (..., q, q, sites).

    Its entries have these (..., entries, sites) departures from the (q, q) `centre`. A diagonal one is a log.
    """
    rows, columns = np.tril_indices(len(centre))
    at_centre = centre[rows, columns, None]
    values = at_centre + departures
    values[..., rows == columns, :] = at_centre[rows == columns] * np.exp(departures[..., rows == columns, :])
    roots = np.zeros((*departures.shape[:-2], *centre.shape, departures.shape[-1]))
    roots[..., rows, columns, :] = values
    return roots


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("knd,knd->nd", first, second)


def mixing_type(model: FrozenModel) -> type[Mixing]:
    if model.loading.has_factors:
        return FactorMixing
    return LocalMixing if model.variation.local_covariance else ConstantMixing
