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
from ppdist.model.knots.request import DESIGNS, KnotRequest
from ppdist.model.spec import Model
from ppdist.prepare.plots.preparation import placer_at, placer_for
from ppdist.solver.basis import missed_share

_COUNTS = 2.0 ** np.arange(-3, 1.5, 0.5)  # times the design's own
_JUDGED_SITES = 20_000


@dataclass(frozen=True)
class KnotStudy:
    design: str
    knots: Array  # (2, m) coordinates
    plots: Array
    geographic: bool
    effective_range: float
    missed: float  # the share of the process's variance, averaged over the plots
    curves: dict[str, tuple[list[int], list[float]]]  # by design: counts, and the share that each misses


def study_knots(
    knots: Any, table: Table, *, formulas: list[str], effective_range: float | None, compare: bool, **options: Any
) -> KnotStudy:
    """The range is given, or else estimated from a model with these formulas and options."""
    if (request := KnotRequest.of(knots)) is None:
        raise InputError(f"--knots takes a count, or a design such as greedy:200. The designs are {listing(DESIGNS)}.")
    if (effective_range is None) != bool(formulas):
        raise InputError("A design is judged at a range. Give either --range, or a --formula to estimate it from.")
    if effective_range is not None and (options["family"], options["trials"]) != ("gaussian", None):
        raise InputError("--family and --trials describe a --formula's response. With --range, leave them out.")
    if effective_range is None:
        placer = placer_for(Model(formulas, **options), table)
    else:
        kernel = Kernel.chosen(options["kernel"], options["smoothness"], False, None)
        placer = placer_at(distance("--range", effective_range), kernel, table)
    space, available = placer.space, placer.sites.shape[1]
    sites = placer.sites.take(np.random.default_rng(0).permutation(available)[:_JUDGED_SITES], axis=1)

    def missed(knots: Array) -> float:
        with blas.one_thread():
            return missed_share(placer.kernel, space.embed(knots), placer.parameters, sites)

    knots, curves = placer(request), {}
    design = "greedy" if request.design == "auto" else request.design
    counts = np.unique(np.clip(np.round(knots.shape[1] * _COUNTS), 1, min(available, KNOT_LIMIT))).astype(int).tolist()
    names = dict.fromkeys([design, "greedy", "kmeans", *(["grid"] if placer.is_flat else [])])
    for name in names if compare else ():
        if name == "greedy":  # its smaller designs are the first knots of the largest
            largest = placer(KnotRequest(name, counts[-1]))
            curves[name] = counts, [missed(largest[:, :count]) for count in counts]
        else:
            curves[name] = counts, [missed(placer(KnotRequest(name, count))) for count in counts]
    return KnotStudy(
        design, knots, space.coordinates(sites), space.geographic, placer.effective_range(), missed(knots), curves
    )


def check_destinations(plots: str, out: str, picture: str | None, *, overwrite: bool) -> None:
    destination_file(out, (".csv",), [plots], overwrite=overwrite)
    if picture:
        destination_file(picture, (".png", ".svg", ".pdf"), [plots], overwrite=overwrite)


def write_knots(knots: Array, coords: tuple[str, str], out: str) -> None:
    write_delimited(pd.DataFrame(knots.T, columns=list(coords)), Location.of(out))
