"""A warning for coordinates that PROJ converts without knowing the shift between their datums."""

from contextlib import suppress

import numpy as np
import pyproj

from ppdist.axes.space import transformer_between
from ppdist.core.jit import Array
from ppdist.errors import warn

_GEOCENTRIC_AXIS = 6_378_137.0  # the semi-major axis of WGS 84 and GRS 80, in metres


def warn_of_unknown_shift(xy: Array, source: pyproj.CRS | None, target: pyproj.CRS | None, what: str) -> None:
    """Warn if converting these (2, n) coordinates ignores a shift between datums. `what` names both sides."""
    located = xy[:, np.isfinite(xy).all(axis=0)]
    if source is None or target is None or not located.size or not _may_differ(source, target):
        return
    transformer = transformer_between(source, target)
    if transformer is None:
        return
    # PROJ chooses its operation by location, so convert a typical point and ask which one was used.
    transformer.transform(*np.median(located, axis=1).tolist())
    with suppress(pyproj.exceptions.ProjError):  # a transformer with a single operation is that operation itself
        transformer = transformer.get_last_used_operation()
    if "ballpark geo" in transformer.description.lower():  # geographic or geocentric, but not vertical
        warn(
            f"{what} have different datums, {_datum_name(source)!r} and {_datum_name(target)!r}, and PROJ knows no "
            "shift between them here. It is taken to be zero, which can misplace them by 100 m or more. Give each CRS "
            "as an EPSG code, or with +towgs84."
        )


def _datum_name(crs: pyproj.CRS) -> str:
    if crs.geodetic_crs is None or crs.geodetic_crs.datum is None:
        return ""
    return crs.geodetic_crs.datum.name


def _may_differ(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    """Say whether two datums could be far apart.

    Modern datums agree within a few metres, and the spheres of MODIS and of weather models take their latitudes as they
    are. A CRS that names only an ellipsoid is most likely in the other's datum if that has the same one.
    """
    one, other = first.ellipsoid, second.ellipsoid
    if one is None or other is None:
        return False
    if _is_modern_or_sphere(one) and _is_modern_or_sphere(other):
        return False
    is_unnamed = any("unknown" in _datum_name(crs).lower() for crs in (first, second))
    same_ellipsoid = abs(one.semi_minor_metre - other.semi_minor_metre) < 0.01  # to a centimetre
    return not (is_unnamed and same_ellipsoid)


def _is_modern_or_sphere(ellipsoid: pyproj.crs.Ellipsoid) -> bool:
    return ellipsoid.semi_major_metre in (_GEOCENTRIC_AXIS, ellipsoid.semi_minor_metre)
