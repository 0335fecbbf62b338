"""Sentinels: numbers such as -9999 and 65535 that mark a gap without being declared. One rule serves all inputs.

A sentinel counts as missing unless some other value reaches half-way to it from zero. The other values are the rest of
a table's column or a pixel's neighbours and, once there is a fit, the values at its plots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.io.missing.nodata import NONE
from ppdist.io.rasters.layers import Packing
from ppdist.model.frozen import FrozenModel, Nodata

# Runs of nines, the ends of the integer types, and the fill values of CMIP (1e20) and of GRIB (9.999e20).
_LOW = (-999, -9999, -99999, -999999, -32767, -32768, -2147483647, -2147483648, -1e20)
_HIGH = (9999, 99999, 999999, 32767, 65535, 2147483647, 4294967295, 1e20, 9.999e20)
_HUGE = 1e30  # any number beyond this is a sentinel, such as NetCDF's 9.97e36 or the ends of float32
_MOST_HUGE_CODES = 4  # a few distinct huge numbers are marks, and more are measurements; the limit is a judgement
_DOUBTFUL = (-99, -128, 255, 999)  # these are measurements about as often as gaps, so they are kept, with a warning
# A doubtful code is reported only beside this round number of other values. Among fewer, one that is twice all the
# rest is no surprise.
_FEWEST_TO_DOUBT = 20
_UNPACKED = Packing()


@dataclass(frozen=True)
class Sentinel:
    """A number that looks like the mark of a gap."""

    code: float  # the number as it is stored, before any scale and offset
    places: Array  # flags of the values that hold the code
    is_certain: bool  # whether it counts as missing, or is only reported

    def message(self, name: str, rest: str = "the rest") -> str:
        """The words that follow "is" or "holds" in a warning: the number, what becomes of it, and the remedy."""
        code = f"{self.code:.10g}"
        found = f"{code}, far {'above' if self.code > 0 else 'below'} {rest}."
        as_gap = f"`nodata={{{str(name)!r}: {code}}}`"
        as_value = f"`nodata={{{str(name)!r}: {NONE!r}}}`"
        if not self.is_certain:
            return f"{found} It is used as it stands. If it marks a gap, give {as_gap}."
        return f"{found} It counts as missing. To confirm that, give {as_gap}. If it is a true value, give {as_value}."


@dataclass(frozen=True)
class Screen:
    """Tells the gaps from the data in the values of one column or covariate."""

    name: str
    declared: Sequence[float] | None = ()  # the user's codes for gaps, or None if every number is declared to be data
    plot_range: Sequence[float] = ()  # the lowest and the highest value at the plots of a fit, if they are known
    certain: Sequence[float] = (*_LOW, *_HIGH)  # the sentinels that count as missing
    doubtful: Sequence[float] = _DOUBTFUL  # the sentinels that are kept, with a warning

    @classmethod
    def of(cls, name: str, nodata: Nodata, model: FrozenModel | None = None) -> "Screen":
        """The screen for a column of measurements, which knows their range if a fitted `model` does."""
        designs = model.designs if model else ()
        ranges = [design.ranges[name] for design in designs if name in design.ranges]
        return cls(name, nodata.get(name, ()), plot_range=[end for ends in ranges for end in ends])

    def for_classes(self) -> "Screen":
        """Adapt the screen to class codes, where high sentinels are only doubtful.

        A high code may well be a class, such as "other", and as a level of its own it does no harm to the rest.
        """
        return Screen(self.name, self.declared, certain=_LOW, doubtful=_HIGH)

    def for_coordinates(self) -> "Screen":
        """Adapt the screen to coordinates, where only low sentinels count, because a local grid may end at 9999."""
        return Screen(self.name, self.declared, certain=_LOW, doubtful=())

    def for_masks(self) -> "Screen":
        """Adapt the screen to a mask, where the highest value of an integer type is only doubtful.

        A value such as 255 marks the inside of one mask and the gaps of another.
        """
        return Screen(self.name, self.declared, certain=(*_LOW, 1e20, 9.999e20), doubtful=(255, 32767, 65535))

    def declared_only(self) -> "Screen":
        """Keep the user's codes, and look for no sentinels."""
        return Screen(self.name, self.declared, certain=(), doubtful=())

    def without_declared(self, values: Array, packing: Packing = _UNPACKED) -> Array:
        """Put NaN for the declared values, which may be given as they are stored or in true units."""
        for code in self.declared or ():
            is_gap = packing.holds(values, code) | _UNPACKED.holds(values, code)
            values = np.where(is_gap, np.nan, values)
        return values

    def suspects(self, values: Array, packing: Packing = _UNPACKED) -> list[Sentinel]:
        """Find the sentinels among the values, except those that the plots' range reaches half-way to."""
        if self.declared is None or not self.certain or not values.size:
            return []
        plot_range = packing.stored(np.array(self.plot_range))
        sentinels = []
        for code in self._codes_in_range(values, packing):
            if reaches(plot_range, code).any():
                continue
            places = packing.holds(values, code)
            if places.any():
                sentinels.append(Sentinel(code, places, is_certain=code not in self.doubtful))
        return sentinels

    def _codes_in_range(self, values: Array, packing: Packing) -> list[float]:
        """List the codes that the extremes of the values reach, up to rounding. Only those need to be searched for."""
        lowest = np.fmin.reduce(values, axis=None)
        highest = np.fmax.reduce(values, axis=None)
        extremes = packing.stored(np.array([lowest, highest]))
        codes = [code for code in (*self.certain, *self.doubtful) if (extremes / code > 0.999).any()]
        if (np.abs(extremes) > _HUGE).any():
            codes += _huge_codes(packing.stored(values))
        return codes

    def screened(self, values: Array, where: Callable[[Array], str], packing: Packing = _UNPACKED) -> Array:
        """Put NaN for the gaps in a column, and warn of those not declared. `where` names the place of flagged rows."""
        values = self.without_declared(values, packing)
        suspects = self.suspects(values, packing)
        rest = packing.stored(without(values, suspects))
        is_well_known = bool(len(self.plot_range)) or np.isfinite(rest).sum() >= _FEWEST_TO_DOUBT
        for sentinel in suspects:
            if reaches(rest, sentinel.code).any() or not (sentinel.is_certain or is_well_known):
                continue
            warn(f"{where(sentinel.places)}: {self.name!r} is {sentinel.message(self.name)}")
            if sentinel.is_certain:
                values = without(values, [sentinel])
        return values


def reaches(stored: Array, code: float) -> Array:
    """Flag the stored numbers that are more than half-way from zero to a code."""
    return np.asarray(stored / code > 0.5)


def without(values: Array, sentinels: Sequence[Sentinel]) -> Array:
    """Put NaN wherever the values hold one of the sentinels."""
    for sentinel in sentinels:
        values = np.where(sentinel.places, np.nan, values)
    return values


def _huge_codes(stored: Array) -> list[float]:
    """List the distinct huge numbers, unless there are so many that they must be measurements."""
    codes = np.unique(stored[np.isfinite(stored) & (np.abs(stored) > _HUGE)])
    return codes.tolist() if len(codes) <= _MOST_HUGE_CODES else []
