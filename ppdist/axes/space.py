"""Coordinate reference systems, and the Euclidean space in which distances between coordinates are measured.

*Coordinates* are (2, n) arrays in a CRS, with east first. *Points* are (axes, n) arrays in the Euclidean space.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn

# The largest radius, in metres, of an area on the globe that is treated as flat. It is a round number, at which a
# grid on the tangent plane is stretched by half.
MAX_FLAT_RADIUS = 4e6
# Degrees by which a point may lie outside a CRS's area of use without suspicion: a round number, half a UTM zone.
_AREA_MARGIN = 3


def parse_crs(crs: Any) -> pyproj.CRS | None:
    """Parse a user's CRS, in any form that pyproj accepts. None stands for an unknown CRS."""
    if crs is None:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known CRS. Give a code such as EPSG:3338, or WKT.") from None


def same_crs(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    """Say whether two systems are the same, apart from the order of their axes."""
    return first.equals(second, ignore_axis_order=True)


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    if same_crs(pyproj.CRS(source), pyproj.CRS(target)):
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        names = " to ".join(repr(pyproj.CRS(crs).name) for crs in (source, target))
        raise InputError(f"Coordinates cannot be converted from {names}. Use one CRS for both.") from None


def transformer_between(source: pyproj.CRS | None, target: pyproj.CRS | None) -> pyproj.Transformer | None:
    """Return a cached transformer, or None if the two systems are the same or one is unknown."""
    return None if source is None or target is None else _transformer(source.srs, target.srs)


def convert(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Array:
    """Reproject (2, n) coordinates. An unknown CRS is taken to be the other. Points off the target are NaN."""
    transformer = transformer_between(source, target)
    if transformer is None:
        return xy
    flat = xy.reshape(2, -1)
    # pyproj takes an array of one for a scalar, with a warning from NumPy.
    x, y = flat.tolist() if flat.shape[1] < 2 else flat
    converted = np.array(transformer.transform(x, y)).reshape(xy.shape)
    return np.where(np.isfinite(converted), converted, np.nan)


class _Globe(NamedTuple):
    """The angular unit and the ellipsoid of a geographic CRS."""

    radians: float  # in one unit of the coordinates
    semi_major: float  # the equatorial radius, in metres
    squared_ratio: float  # (semi-minor axis / semi-major axis)², which is 1 less the squared eccentricity


@dataclass(frozen=True)
class Space:
    """The Euclidean space in which the coordinates of one CRS are embedded.

    Planar coordinates stand as they are. Longitude and latitude become geocentric points on the ellipsoid, in metres.
    Distance is then the chord, for which every kernel that is valid in three dimensions stays valid.
    """

    crs: pyproj.CRS | None  # coordinates with an unknown CRS are planar

    @functools.cached_property
    def geographic(self) -> bool:
        """Whether the coordinates are longitude and latitude."""
        return self.crs is not None and self.crs.is_geographic

    @property
    def axes(self) -> int:
        """The number of dimensions of the space."""
        return 3 if self.geographic else 2

    @property
    def turn(self) -> float:
        """A full circle of longitude in the units of the coordinates, such as 360. It is 0 if they are planar."""
        return round(2 * np.pi / self._globe.radians, 6) if self.geographic else 0.0

    @property
    def metres(self) -> float:
        """The metres in one unit of the coordinates: along the equator for an angle, and 1 if the unit is unknown."""
        unit = 1.0 if self.crs is None or not self.crs.axis_info else self.crs.axis_info[0].unit_conversion_factor
        return float(unit * self._globe.semi_major if self.geographic else unit)

    @functools.cached_property
    def _globe(self) -> _Globe:
        assert self.crs is not None and self.crs.ellipsoid is not None
        major = self.crs.ellipsoid.semi_major_metre
        minor = self.crs.ellipsoid.semi_minor_metre
        return _Globe(self.crs.axis_info[0].unit_conversion_factor, major, (minor / major) ** 2)

    def embed(self, xy: Array) -> Array:
        """Convert (2, n) coordinates to (axes, n) points."""
        if not self.geographic:
            return np.ascontiguousarray(xy, dtype=np.float64)
        radians, major, ratio = self._globe
        longitude, latitude = xy * radians
        normal = major / np.sqrt(1 - (1 - ratio) * np.sin(latitude) ** 2)  # the prime vertical radius
        ring = normal * np.cos(latitude)  # the distance from the polar axis
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), normal * ratio * np.sin(latitude)])

    def coordinates(self, points: Array) -> Array:
        """Convert (axes, n) points to (2, n) coordinates. A point inside the ellipsoid goes to the surface above it."""
        if not self.geographic:
            return points
        radians, _, ratio = self._globe
        x, y, z = points
        return np.array([np.arctan2(y, x), np.arctan2(z, ratio * np.hypot(x, y))]) / radians

    def check(self, xy: Array, what: str) -> None:
        """Refuse coordinates that cannot be in this CRS, and warn of any that seem swapped. `what` names them."""
        if not xy.size:
            return
        if self.geographic:
            self._require_angles(xy, what)
        else:
            self._warn_if_swapped(xy, what)

    def _warn_if_swapped(self, xy: Array, what: str) -> None:
        middle = np.median(xy, axis=1)
        if not self._is_in_area(middle) and self._is_in_area(middle[::-1]):
            warn(
                f"{what}: ({middle[0]:.8g}, {middle[1]:.8g}) is outside the area of this CRS, but would be inside "
                "it with the two swapped. East comes first."
            )

    def _require_angles(self, xy: Array, what: str) -> None:
        longitude, latitude = np.abs(xy).max(axis=1) * np.degrees(self._globe.radians)
        if longitude > 360 or latitude > 90:
            swapped = " The two may be swapped." if longitude <= 90 and latitude <= 360 else ""
            raise InputError(
                f"{what}: the CRS is geographic, so the coordinates must be longitude, then latitude, "
                f"but they reach {longitude:g} and {latitude:g}.{swapped}"
            )

    def _is_in_area(self, xy: Array) -> bool:
        """Say whether one location is in or near this projected CRS's area of use. It is if that area is unknown."""
        if self.crs is None or self.crs.area_of_use is None or self.crs.geodetic_crs is None:
            return True
        area = self.crs.area_of_use
        longitude, latitude = convert(xy[:, None], self.crs, self.crs.geodetic_crs)[:, 0]
        width = (area.east - area.west) % 360 or 360  # an area may cross the antimeridian
        within_longitudes = (longitude - area.west + _AREA_MARGIN) % 360 <= width + 2 * _AREA_MARGIN
        within_latitudes = area.south - _AREA_MARGIN <= latitude <= area.north + _AREA_MARGIN
        return bool(within_longitudes and within_latitudes)

    def require_convertible(self, crs: pyproj.CRS | None, what: str) -> None:
        """Refuse an input in a geographic `crs` if this space has no CRS to convert it to. `what` names the input."""
        if self.crs is None and Space(crs).geographic:
            raise InputError(
                f"{what} is in longitude and latitude, but the plots were fitted with no CRS, as planar. "
                "Fit again, and give the plots' CRS with `crs=`."
            )

    def warn_if_degrees(self, xy: Array, what: str) -> None:
        """Warn if planar coordinates look like longitude and latitude. `what` names them."""
        if self.geographic or not could_be_degrees(xy):
            return
        # Small coordinates are innocent only in local units, which have no CRS and usually start near the origin.
        away_from_origin = np.abs(xy).min(axis=1).max() > 0.1 * np.ptp(xy, axis=1).max()
        if self.crs is not None or away_from_origin:
            warn(
                f"{what}: the coordinates look like degrees, but are treated as planar. "
                "If they are longitude and latitude, give the CRS as EPSG:4326."
            )


def could_be_degrees(xy: Array) -> bool:
    """Say whether all the (2, n) coordinates are within the limits of longitude and latitude."""
    return bool((np.abs(xy).max(axis=1) <= [360, 90]).all())


@dataclass(frozen=True)
class Extent:
    """A ball that holds the plots, in the units of their `Space`."""

    centre: tuple[float, ...]  # a value for each axis
    radius: float

    @classmethod
    def of(cls, points: Array) -> "Extent":
        """Return the smallest ball about the middle of the (axes, n) points' bounding box that holds them all."""
        centre = (points.min(axis=1) + points.max(axis=1)) / 2
        return cls(tuple(centre.tolist()), float(np.linalg.norm(points.T - centre, axis=1).max()))

    def gap(self, points: Array) -> Array:
        """Return how far each of the (axes, n) points lies outside the ball, or 0 if it is inside."""
        return np.maximum(np.linalg.norm(points.T - np.array(self.centre), axis=1) - self.radius, 0.0)

    def is_far(self, points: Array) -> Array:
        """Flag the points that are NaN, or lie more than two diameters outside the ball.

        That far out, a wrong CRS is likelier than an extrapolation. A ball of no size sets no limit.
        """
        limit = 4 * self.radius or np.inf
        return ~(self.gap(points) <= limit)


def tangent_axes(extent: Extent) -> Array:
    """Return the (3, 3) matrix whose rows are unit vectors east, north and up, at an extent's centre on the globe."""
    up = np.array(extent.centre) / np.linalg.norm(extent.centre)
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return np.array([east, np.cross(up, east), up])


def crs_identity(crs: pyproj.CRS | None) -> Any:
    """Identify a CRS by its authority and code, which stay when PROJ rewords its WKT, or failing that by its WKT."""
    if crs is None:
        return None
    return crs.to_authority(min_confidence=100) or crs.to_wkt()
