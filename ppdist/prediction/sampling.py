"""What every predictor offers: draws at sites or pixels, and those reduced to bands."""

import abc
from collections.abc import Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.interpolation.over_space import Locate
from ppdist.prediction.outputs.reducers import reducer_of
from ppdist.prediction.request import PredictionRequest, Terms

Samples = Iterator[tuple[Array, Sample]]  # each with the numbers of its sites


class Sampling(abc.ABC):
    """Serves points and pixels alike. It holds no state between calls, so threads may share it."""

    def __init__(self, request: PredictionRequest) -> None:
        self.request, self._reducer = request, reducer_of(request)
        self.layout = self._reducer.layout

    @abc.abstractmethod
    def sample_sites(self, sites: Array, terms: Terms, keys: Array) -> Samples: ...

    def sample_pixels(self, rows: Array, columns: Array, locate: Locate, terms: Terms) -> Samples:
        return self.sample_sites(locate(rows, columns), terms, self.keys_of(rows, columns))

    def at_sites(self, sites: Array, terms: Terms, keys: Array) -> Array:
        """(bands, n) for (axes, n) sites. A site's uint64 key selects its noise."""
        return self._reduce(self.sample_sites(sites, terms, keys), len(keys))

    def at_pixels(self, rows: Array, columns: Array, locate: Locate, terms: Terms) -> Array:
        """The same for pixels of a raster, whose row and column select the noise."""
        return self._reduce(self.sample_pixels(rows, columns, locate, terms), len(rows))

    @staticmethod
    def keys_of(rows: Array, columns: Array) -> Array:
        return (rows.astype(np.uint64) << np.uint64(32)) | columns.astype(np.uint64)

    def _reduce(self, samples: Samples, count: int) -> Array:
        out = np.empty((len(self.layout.bands), count))
        for members, sample in samples:
            with np.errstate(over="ignore", invalid="ignore"):
                out[:, members] = self._reducer(sample)
        return out
