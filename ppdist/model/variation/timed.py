"""What the variations with time share."""

from collections.abc import Mapping
from dataclasses import dataclass

from ppdist.axes import calendar
from ppdist.axes.clock import Clock
from ppdist.core.jit import Array
from ppdist.model.variation.base import FEWER_KNOTS, Variation


@dataclass(frozen=True)
class Timed(Variation):
    """A variation in which each site has a time as well as a place."""

    clock: Clock

    takes_regions = False
    default_knots = FEWER_KNOTS  # places, each of which has a knot value at several times
    has_spatial_variogram = False

    @property
    def time_column(self) -> str:
        return self.clock.column

    @property
    def locating_columns(self) -> tuple[str, ...]:
        return (self.clock.column,)

    def dates_in(self, data: Mapping[str, Array]) -> dict[str, Array]:
        return {self.clock.column: calendar.dates_of(data[self.clock.column])} if self.clock.dated else {}

    def _describe(self, form: str) -> str:
        """The line of a summary for a model that has this `form` of dependence over time."""
        unit = "; time_range is in years" if self.clock.dated else ""
        return f"{form}, {self.clock}{unit}"
