"""Where and when the plots are."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space
from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.tables.table import Table
from ppdist.model.kernels import regions
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.geometry import distinct, nearest_other
from ppdist.prepare.plots.plot_rows import PlotRows

# A plot is a stray at more than 40 times the distance from the median that holds seven plots in ten. Both are round
# numbers: a lower factor would catch smaller slips, and warn of more plots that are truly remote.
_STRAY_FACTOR = 40
_CORE_SHARE = 0.7


@dataclass(frozen=True)
class Locations:
    """The plots' positions, in each of the forms that the steps of `prepare` need."""

    space: Space
    coordinates: Array  # (2, n), in the CRS
    places: Array  # (axes, n), in the embedding space
    sites: Array  # the places, with a row of regions or times once `with_regions` or `with_times` has added one
    time_ranges: tuple[float, float] | None = None  # the ends of the temporal range's default prior

    @property
    def count(self) -> int:
        return self.places.shape[1]

    @functools.cached_property
    def distinct_places(self) -> Array:
        return distinct(self.places)

    def warn_of_strays(self, table: Table) -> None:
        """Warn of a slip of a digit or a sign, or a zero for no fix, which would stretch priors and draw knots away."""
        strays = _strays(self.places)
        if strays.any():
            x, y = self.coordinates[:, strays.argmax()]
            warn(
                f"{table.where(strays)}: the plot at ({x:.8g}, {y:.8g}) is far from all the rest. "
                "Check its coordinates."
            )

    def with_regions(self, kernel: Kernel, rows: PlotRows) -> tuple[Kernel, "Locations"]:
        """If the plots have regions, fill them into the kernel and add them to the sites."""
        if rows.regions is None:
            return kernel, self
        kernel, sites = regions.with_regions(kernel, rows.regions, self.places)
        return kernel, replace(self, sites=sites)

    def with_times(self, clock: Clock | None, rows: PlotRows) -> tuple[Clock | None, "Locations", PlotRows]:
        """If the plots have times, fit the clock to them and add them to the sites.

        In the rows that are returned, each time of a dynamic model is the start of its step.
        """
        if clock is None or rows.time is None:
            return None, self, rows
        times = rows.data[rows.time]
        strays = _strays(times[None])
        if strays.any():
            warn(f"{rows.table.where(strays)}: that plot's time is far from all the rest. Check it.")
        clock = replace(clock, column=rows.time).fitted_to(times, dated=rows.dated)
        times = clock.snapped(times)
        locations = replace(self, sites=np.vstack([self.places, times]), time_ranges=clock.default_ranges(times))
        return clock, locations, replace(rows, data=rows.data | {rows.time: times})


def locate(table: Table, data: Mapping[str, Array]) -> Locations:
    """Check the coordinates in `data` against the table's CRS, and embed them."""
    space = Space(table.crs)
    coordinates = np.array([data[name] for name in table.coords])
    space.check(coordinates, table.label)
    space.warn_if_degrees(coordinates, table.label)
    places = space.embed(coordinates)
    return Locations(space, coordinates, places, sites=places)


def default_ranges(distinct_places: Array) -> tuple[float, float]:
    """The ends of the effective range's default prior: half the plots' usual spacing, and twice their diameter.

    The plots cannot tell a range outside those from the nearer end.
    """
    if distinct_places.shape[1] < 2:
        raise InputError("All plots are at one place, so no spatial process can be fitted. Check the coordinates.")
    spacings, _ = nearest_other(distinct_places)
    return float(np.median(spacings)) / 2, 4 * Extent.of(distinct_places).radius


def _strays(points: Array) -> Array:
    """Flag those of the (axes, n) points that are far from all the rest. None is, if most are at one place."""
    distances = np.linalg.norm(points.T - np.median(points, axis=1), axis=1)
    core_radius = np.quantile(distances, _CORE_SHARE) or np.inf
    return np.asarray(distances > _STRAY_FACTOR * core_radius)
