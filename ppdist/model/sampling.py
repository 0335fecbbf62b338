"""How a survey chose its plots, and the design-based estimate of a mean that follows from that.

The estimate is Hájek's weighted mean. Its variance is that of its linearisation, with clusters taken as drawn with
replacement within their strata. None of this enters the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError

ATTRIBUTE = "sampling"  # of a fit's store, if the fit was told of any design


@dataclass(frozen=True)
class Sampling:
    """The columns of the plots that describe the design. Without any, it is a simple random sample."""

    weights: str | None = None
    strata: tuple[str, ...] = ()  # each combination of their values is a stratum
    cluster: str | None = None

    @classmethod
    def chosen(cls, sampling_weights: Any, strata: Any, cluster: Any) -> Self:
        """Check a user's arguments."""
        for option, name in (("sampling_weights", sampling_weights), ("cluster", cluster)):
            if not isinstance(name, str | None):
                raise InputError(f"`{option}=` must be the name of a column, not a {type(name).__name__}.")
        names = strata.split(",") if isinstance(strata, str) else [] if strata is None else strata
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise InputError("`strata=` must be the name of a column, or a list of those.")
        return cls(sampling_weights, tuple(name.strip() for name in names), cluster)

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Any]) -> Self:
        record = attributes.get(ATTRIBUTE)
        return cls() if record is None else cls(record["weights"], tuple(record["strata"]), record["cluster"])

    @property
    def record(self) -> dict[str, Any]:
        """As JSON. The keys are part of the stored format."""
        return {"weights": self.weights, "strata": list(self.strata), "cluster": self.cluster}

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weights, *self.strata, self.cluster) if name is not None]

    @property
    def description(self) -> str:
        features = [
            self.weights and f"weights {self.weights}",
            self.strata and f"strata {' by '.join(self.strata)}",
            self.cluster and f"clusters {self.cluster}",
        ]
        return ", ".join(feature for feature in features if feature) or "simple random sample"

    def labelled_clusters(self, data: Mapping[str, Array], count: int) -> Array:
        """Number the plots by their cluster's label, whatever their strata. A fold takes those with one label whole."""
        return np.arange(count) if self.cluster is None else _combinations([data[self.cluster]], count)

    def at_plots(self, data: Mapping[str, Array], count: int) -> "SampleDesign":
        """The design of this many plots. Clusters with the same label in different strata are different clusters."""
        strata = _combinations([data[name] for name in self.strata], count)
        clusters = np.arange(count) if self.cluster is None else _combinations([strata, data[self.cluster]], count)
        weights = np.ones(count) if self.weights is None else data[self.weights]
        return SampleDesign(weights, clusters, strata[np.unique(clusters, return_index=True)[1]])


def _combinations(columns: list[Array], count: int) -> Array:
    """Number the distinct combinations of these columns' values, from zero upwards."""
    codes = np.array([np.zeros(count, int), *(pd.factorize(values)[0] for values in columns)])
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


class Linearised(NamedTuple):
    """An estimate, whose error is about the sum of the plots' `influences`."""

    value: float
    influences: Array  # (plots,)

    def minus(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value - other.value, self.influences - other.influences)


@dataclass(frozen=True)
class SampleDesign:
    weights: Array  # (plots,)
    clusters: Array  # (plots,): the number of each one's primary sampling unit
    strata: Array  # (clusters,): the number of each one's stratum

    @classmethod
    def of_clusters(cls, clusters: Array) -> Self:
        """A simple random sample of clusters, which may have any numbers."""
        numbers = np.unique(clusters, return_inverse=True)[1]
        return cls(np.ones(len(numbers)), numbers, np.zeros(numbers.max() + 1, int))

    @property
    def lone_strata(self) -> int:
        """The number of strata with a single cluster, whose own variance cannot be estimated."""
        return int(np.sum(np.bincount(self.strata) == 1))

    def cluster_count(self, members: Array) -> int:
        """The number of clusters that have a plot with a nonzero entry in `members`."""
        return len(np.unique(self.clusters[members > 0]))

    def mean(self, values: Array, members: Array) -> Linearised:
        """The mean in a domain. `members` says how often each plot is in it, and two clusters at least must be."""
        weights = self.weights * members / (self.weights @ members)
        values = np.where(members > 0, values, 0.0)
        mean = float(weights @ values)
        # The mean takes one degree of freedom from the domain's own clusters, and not from the whole sample's. With
        # this factor, a domain of a simple random sample has the usual standard error s / √n.
        own, whole = self.cluster_count(members), len(self.strata)
        factor = (own / (own - 1) * (whole - 1) / whole) ** 0.5
        return Linearised(mean, factor * weights * (values - mean))

    def standard_error(self, estimate: Linearised) -> float:
        """A lone cluster in its stratum is compared with the overall mean, which errs on the wide side."""
        totals = np.bincount(self.clusters, estimate.influences)
        sizes = np.bincount(self.strata)
        centres = np.where(sizes > 1, np.bincount(self.strata, totals) / sizes, 0.0)
        factors = sizes / np.maximum(sizes - 1, 1)
        return float(np.sqrt(factors[self.strata] @ np.square(totals - centres[self.strata])))
