"""Coordinates, and the Euclidean space in which distances between them are measured."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn

FLAT_ENOUGH = 4e6  # metres from the centre, where a grid on the touching plane is stretched by half


def parse_crs(crs: Any) -> pyproj.CRS | None:
    if crs is None:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known CRS. Give a code such as EPSG:3338, or WKT.") from None


def same_crs(first: pyproj.CRS, second: pyproj.CRS) -> bool:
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
    """None if there is nothing to convert, because the two are the same or one is unknown."""
    return None if source is None or target is None else _transformer(source.srs, target.srs)


def convert(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Array:
    """Reproject (2, n) coordinates. An unknown CRS is taken to be the other. Points off the target are NaN."""
    transformer = transformer_between(source, target)
    if transformer is None:
        return xy
    flat = xy.reshape(2, -1)
    # pyproj takes an array of one for a scalar, with a warning from NumPy.
    converted = np.array(transformer.transform(*(flat.tolist() if flat.size < 4 else flat))).reshape(xy.shape)
    return np.where(np.isfinite(converted), converted, np.nan)


@dataclass(frozen=True)
class Space:
    """Planar coordinates stand as they are. Longitude and latitude become points on the ellipsoid, in metres.

    Distance is then the chord, for which every kernel that is valid in three dimensions stays valid.
    """

    crs: pyproj.CRS | None

    @functools.cached_property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def axes(self) -> int:
        """Of the embedding space."""
        return 3 if self.geographic else 2

    @property
    def turn(self) -> float:
        """A full circle of longitude. Zero for planar coordinates."""
        return round(2 * np.pi / self._figure[0], 6) if self.geographic else 0.0

    @property
    def metres(self) -> float:
        """In one unit of the coordinates; for an angle, along the equator."""
        unit = 1.0 if self.crs is None or not self.crs.axis_info else self.crs.axis_info[0].unit_conversion_factor
        return float(unit * self._figure[1] if self.geographic else unit)

    @functools.cached_property
    def _figure(self) -> tuple[float, float, float]:
        """Radians per unit, the semi-major axis, and the squared ratio of the minor axis to it."""
        assert self.crs is not None and self.crs.ellipsoid is not None
        major, minor = self.crs.ellipsoid.semi_major_metre, self.crs.ellipsoid.semi_minor_metre
        return self.crs.axis_info[0].unit_conversion_factor, major, (minor / major) ** 2

    def embed(self, xy: Array) -> Array:
        """(2, n) coordinates as (axes, n) points."""
        if not self.geographic:
            return np.ascontiguousarray(xy, dtype=np.float64)
        radians, major, ratio = self._figure
        longitude, latitude = xy * radians
        normal = major / np.sqrt(1 - (1 - ratio) * np.sin(latitude) ** 2)
        ring = normal * np.cos(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), normal * ratio * np.sin(latitude)])

    def coordinates(self, points: Array) -> Array:
        """The inverse of `embed`. A point inside the ellipsoid goes to the surface above it."""
        if not self.geographic:
            return points
        radians, _, ratio = self._figure
        x, y, z = points
        return np.array([np.arctan2(y, x), np.arctan2(z, ratio * np.hypot(x, y))]) / radians

    def check(self, xy: Array, what: str) -> None:
        """Refuse coordinates that cannot be in this CRS, and warn of those that seem swapped."""
        if not xy.size:
            return
        if not self.geographic:
            if not self._suits(middle := np.median(xy, axis=1)) and self._suits(middle[::-1]):
                warn(
                    f"{what}: ({middle[0]:.8g}, {middle[1]:.8g}) is outside the area of this CRS, but would be inside "
                    "it with the two swapped. East comes first."
                )
            return
        longitude, latitude = np.abs(xy).max(axis=1) * np.degrees(self._figure[0])
        if longitude > 360 or latitude > 90:
            swapped = " The two may be swapped." if longitude <= 90 and latitude <= 360 else ""
            raise InputError(
                f"{what}: the CRS is geographic, so the coordinates must be longitude, then latitude, "
                f"but they reach {longitude:g} and {latitude:g}.{swapped}"
            )

    def _suits(self, xy: Array) -> bool:
        """Whether a point is within a few degrees of where this projected CRS is meant for, if that is known."""
        if self.crs is None or (area := self.crs.area_of_use) is None or self.crs.geodetic_crs is None:
            return True
        longitude, latitude = convert(xy[:, None], self.crs, self.crs.geodetic_crs)[:, 0]
        width = (area.east - area.west) % 360 or 360
        return bool((longitude - area.west + 3) % 360 <= width + 6 and area.south - 3 <= latitude <= area.north + 3)

    def require_convertible(self, crs: pyproj.CRS | None, what: str) -> None:
        """Refuse degrees where this space has no CRS to convert them to."""
        if self.crs is None and Space(crs).geographic:
            raise InputError(
                f"{what} is in longitude and latitude, but the plots were fitted with no CRS, as planar. "
                "Fit again, and give the plots' CRS."
            )

    def warn_if_degrees(self, xy: Array, what: str) -> None:
        if self.geographic or not could_be_degrees(xy):
            return
        # Plots in local units usually start near the origin, and true projected ones lie far from it.
        if self.crs is not None or np.abs(xy).min(axis=1).max() > 0.1 * np.ptp(xy, axis=1).max():
            warn(
                f"{what}: the coordinates look like degrees, but are treated as planar. "
                "If they are longitude and latitude, give the CRS as EPSG:4326."
            )


def could_be_degrees(xy: Array) -> bool:
    return bool((np.abs(xy).max(axis=1) <= [360, 90]).all())


@dataclass(frozen=True)
class Extent:
    """A ball that holds the plots, in the embedding space."""

    centre: tuple[float, ...]
    radius: float

    @classmethod
    def of(cls, points: Array) -> "Extent":
        centre = (points.min(axis=1) + points.max(axis=1)) / 2
        return cls(tuple(centre.tolist()), float(np.linalg.norm(points.T - centre, axis=1).max()))

    def gap(self, points: Array) -> Array:
        """How far each point lies outside the ball."""
        return np.maximum(np.linalg.norm(points.T - np.array(self.centre), axis=1) - self.radius, 0.0)

    def is_far(self, points: Array) -> Array:
        """True past twice the plots' diameter, where a wrong CRS is likelier than an extrapolation."""
        return ~(self.gap(points) <= (4 * self.radius or np.inf))


def tangent_axes(extent: Extent) -> Array:
    """On the globe: the rows are east, north and up at the plots' centre."""
    up = np.array(extent.centre) / np.linalg.norm(extent.centre)
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return np.array([east, np.cross(up, east), up])


def crs_identity(crs: pyproj.CRS | None) -> Any:
    """Its code if it has one, which stays when PROJ rewords its WKT."""
    return crs and (crs.to_authority(min_confidence=100) or crs.to_wkt())
