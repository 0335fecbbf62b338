"""A knot design on its own, and how the variance that knots miss falls with their number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, distance, listing
from ppdist.io.files.location import Location
from ppdist.io.files.results import destination_file
from ppdist.io.tables.delimited import write_delimited
from ppdist.io.tables.table import Table
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.geometry import KNOT_LIMIT
from ppdist.model.knots.placing import Placer
from ppdist.model.knots.request import DESIGNS, KnotRequest
from ppdist.model.spec import Model
from ppdist.prepare.plots.preparation import placer_at, placer_for
from ppdist.solver.basis import missed_share

# The knot counts along a curve, as multiples of the design's own: from an eighth to double, in steps of √2.
_COUNT_MULTIPLES = 2.0 ** np.arange(-3, 1.5, 0.5)
# The missed variance is averaged over at most this many sites. It is a round number, which bounds the time.
_MOST_JUDGED_SITES = 20_000

_Curve = tuple[list[int], list[float]]  # knot counts, and the share of the variance that each misses


@dataclass(frozen=True)
class KnotStudy:
    """A design's knots, and how well they and other designs represent the spatial process."""

    design: str
    knots: Array  # (2, m) coordinates
    plots: Array  # (2, n) coordinates of the sites at which the knots were judged
    geographic: bool  # whether the coordinates are longitude and latitude
    effective_range: float  # at which the knots were judged
    missed: float  # the share of the process's variance that the knots miss, averaged over the plots
    curves: dict[str, _Curve]  # by design; empty unless a comparison was asked for


def study_knots(
    knots: Any, table: Table, *, formulas: list[str], effective_range: float | None, compare: bool, **options: Any
) -> KnotStudy:
    """Place the knots of a count or a design among the table's plots, and measure the variance that they miss.

    The kernel's range is `effective_range`, or else is estimated from a model with the `formulas`. `options` are that
    model's family, trials, kernel and smoothness. With `compare`, other counts and designs are measured too.
    """
    request = KnotRequest.of(knots)
    if request is None:
        raise InputError(f"`knots=` takes a count, or a design such as greedy:200. The designs are {listing(DESIGNS)}.")
    placer = _placer(table, formulas, effective_range, options)
    sample = np.random.default_rng(0).permutation(placer.sites.shape[1])[:_MOST_JUDGED_SITES]
    sites = placer.sites.take(sample, axis=1)
    placed = placer(request)
    design = "greedy" if request.design == "auto" else request.design
    curves = _curves(placer, sites, design, placed.shape[1]) if compare else {}
    return KnotStudy(
        design=design,
        knots=placed,
        plots=placer.space.coordinates(sites),
        geographic=placer.space.geographic,
        effective_range=placer.effective_range(),
        missed=_missed(placer, sites, placed),
        curves=curves,
    )


def _placer(table: Table, formulas: list[str], effective_range: float | None, options: dict[str, Any]) -> Placer:
    if (effective_range is None) != bool(formulas):
        raise InputError(
            "A design is judged at a range. Give either `effective_range=`, or a `formula=` to estimate it from."
        )
    if effective_range is None:
        return placer_for(Model(formulas, **options), table)
    if options["family"] != "gaussian" or options["trials"] is not None:
        raise InputError(
            "`family=` and `trials=` describe a `formula=`'s response. With `effective_range=`, leave them out."
        )
    kernel = Kernel.chosen(options["kernel"], options["smoothness"], False, None)
    return placer_at(distance("effective_range", effective_range), kernel, table)


def _missed(placer: Placer, sites: Array, knots: Array) -> float:
    """The share of the process's variance that (2, m) knots miss, averaged over embedded sites."""
    with blas.one_thread():
        return missed_share(placer.kernel, placer.space.embed(knots), placer.parameters, sites)


def _curves(placer: Placer, sites: Array, design: str, count: int) -> dict[str, _Curve]:
    """The missed variance at counts around `count`, for this design and for the standard ones."""
    most = min(placer.sites.shape[1], KNOT_LIMIT)
    counts = np.unique(np.clip(np.round(count * _COUNT_MULTIPLES), 1, most)).astype(int).tolist()
    designs = [design, "greedy", "kmeans"]
    if placer.is_flat:
        designs.append("grid")
    curves = {}
    for name in dict.fromkeys(designs):
        if name == "greedy":  # its smaller designs are the first knots of the largest
            largest = placer(KnotRequest(name, counts[-1]))
            knot_sets = [largest[:, :size] for size in counts]
        else:
            knot_sets = [placer(KnotRequest(name, size)) for size in counts]
        curves[name] = counts, [_missed(placer, sites, knots) for knots in knot_sets]
    return curves


def check_destinations(plots: str, out: str, picture: str | None, *, overwrite: bool) -> None:
    """Refuse names for the knots' table and picture that have a wrong suffix, or that would replace a user's file."""
    destination_file(out, (".csv",), [plots], overwrite=overwrite)
    if picture:
        destination_file(picture, (".png", ".svg", ".pdf"), [plots], overwrite=overwrite)


def write_knots(knots: Array, coords: tuple[str, str], out: str) -> None:
    """Write (2, m) knots as a CSV file, under the plots' names for the coordinates."""
    write_delimited(pd.DataFrame(knots.T, columns=list(coords)), Location.of(out))
