"""What a part of the map adds to the totals, and the record of that which a finished tile leaves in a working store."""

import base64
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.stores.integrity import UNREADABLE, in_threads
from ppdist.io.stores.store import Store
from ppdist.io.stores.totals_store import RECORDS

# In their order in a record.
_COUNTS = ("area", "all_pixels", "mapped", "outside", "extrapolated", "unseen", "undefined", "inapplicable")


@dataclass(frozen=True)
class Sums:
    """The sums of one zone. Those after `area` count pixels, each by its share in the zone."""

    totals: Array  # (labels, draws)
    means: Array  # (labels,): the totals of the map's means
    excess: Array  # (labels, labels): the covariance that sampling the pixels has added to the draws
    area: float = 0.0  # that is mapped
    all_pixels: float = 0.0  # mapped or not
    mapped: float = 0.0
    outside: float = 0.0  # mapped, with a covariate outside the plots' range
    extrapolated: float = 0.0  # mapped, with a covariate far outside it
    unseen: float = 0.0  # not mapped, because of a class or a region that no plot had
    undefined: float = 0.0  # not mapped, because of a value that a transform, an exposure or trials forbid
    inapplicable: float = 0.0  # mapped, outside the area of applicability. A large zone's is from a sample of it.

    @classmethod
    def of_nothing(cls, labels: int, draws: int) -> "Sums":
        return cls(np.zeros((labels, draws)), np.zeros(labels), np.zeros((labels, labels)))

    def __add__(self, other: "Sums") -> "Sums":
        with np.errstate(invalid="ignore", over="ignore"):
            return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})


@dataclass
class Findings:
    """What a part of the map adds to the totals, and what a user should be told of it."""

    sums: dict[int, Sums] = field(default_factory=dict)  # by each zone's key
    warnings: set[str] = field(default_factory=set)
    unseen: set[str] = field(default_factory=set)  # classes that no plot had, such as "cover=3"

    def add(self, other: "Findings") -> None:
        for key, sums in other.sums.items():
            self.sums[key] = self.sums[key] + sums if key in self.sums else sums
        self.warnings |= other.warnings
        self.unseen |= other.unseen


def put_findings(store: Store, number: int, findings: Findings) -> None:
    """Record the findings of the tile with this number."""
    zones = [
        {
            "key": key,
            "counts": [getattr(sums, name) for name in _COUNTS],
            "labels": len(sums.means),
            "values": _packed(np.column_stack([sums.means, sums.excess, sums.totals])),
        }
        for key, sums in findings.sums.items()
    ]
    record = {"zones": zones, "warnings": sorted(findings.warnings), "unseen": sorted(findings.unseen)}
    store.put_record(f"{RECORDS}/{number}", record)


def stored_findings(store: Store) -> Iterator[tuple[int, Findings]]:
    """The number and the findings of each tile whose record can be read. A damaged one is to be summed again."""
    numbers = [int(name) for name in store.record_names(RECORDS) if name.isdecimal()]
    records = in_threads(lambda number: store.record(f"{RECORDS}/{number}"), numbers)
    for number, record in zip(numbers, records, strict=True):
        try:
            sums = {zone["key"]: _decoded(zone) for zone in record["zones"]}
            findings = Findings(sums, set(record["warnings"]), set(record["unseen"]))
        except (*UNREADABLE, zlib.error):
            continue
        yield number, findings


def _packed(values: Array) -> str:
    """The bytes of float64 values as text. JSON has no NaN, and zlib adds a checksum."""
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 0)).decode()


def _decoded(zone: dict[str, Any]) -> Sums:
    labels = zone["labels"]
    values = np.frombuffer(zlib.decompress(base64.b64decode(zone["values"])), "<f8").reshape(labels, -1)
    counts = dict(zip(_COUNTS, zone["counts"], strict=True))
    return Sums(values[:, 1 + labels :], values[:, 0], values[:, 1 : 1 + labels], **counts)
