"""Repairing invalid polygons, with a warning wherever the area that was meant is in doubt."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.vectors.features import single_parts

# Both are round shares of a polygon's area. Two repairs that differ by less than the first are the same. A doubt about
# less than the second, such as the slivers that digitising leaves, is not worth a warning.
_ROUNDING = 1e-9
_SLIVER = 1e-4
_NESTED_PART = "one of its parts lies inside another. That part counts as area, once, and not as a hole"
_STRAY_HOLE = "one of its holes is not inside its outline. The rings count as area and hole by how they are nested"
_NESTED_HOLE = "one of its holes lies inside another. The inner one counts as an island"
_CROSSING = "its rings cross. All that its outline goes round counts as area, except what is in any hole"


def require_finite(geometries: Array, where: Callable[[Array], str]) -> None:
    """Refuse geometries with a vertex that is NaN or infinite. `where` names the place of flagged rows."""
    vertices, owners = shapely.get_coordinates(geometries, return_index=True)
    broken = np.isin(np.arange(len(geometries)), owners[~np.isfinite(vertices).all(axis=1)])
    if broken.any():
        raise InputError(f"{where(broken)}: a vertex is not a finite number. Check the CRS, or redraw the polygon.")


def repaired(geometries: Array, where: Callable[[Array], str]) -> Array:
    """The geometries, each of them valid. Where an invalid one could mean two areas, a warning says which is taken.

    Parts that overlap count once, both lobes of a bow tie count, and a hole takes away all that it covers.
    """
    valid = geometries.copy()
    doubts = np.full(len(geometries), "", dtype=object)
    for row in np.flatnonzero(~shapely.is_valid(geometries) & ~shapely.is_missing(geometries)):
        valid[row], doubts[row] = _repair(geometries[row])
    for doubt in dict.fromkeys(filter(None, doubts)):
        warn(
            f"{where(doubts == doubt)}: the polygon is invalid, because {doubt}. If that is wrong, repair it in a GIS."
        )
    return valid


def polygons_in(geometries: Any) -> tuple[Array, Array]:
    """The polygons among the parts of these geometries, and the position of the geometry that each is from."""
    parts, owners = single_parts(geometries)
    is_polygon = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[is_polygon], owners[is_polygon]


def _repair(geometry: Any) -> tuple[Any, str]:
    """Return a valid geometry, and what was doubtful about the invalid one, which is empty if nothing was."""
    repairs = [_repair_polygon(part) for part in polygons_in([geometry])[0]]
    parts = np.array([part for part, _ in repairs], dtype=object)
    doubt = next((doubt for _, doubt in repairs if doubt), "")
    union = shapely.union_all(parts)
    even_odd = shapely.make_valid(geometry)
    difference = _difference(union, even_odd)
    if difference <= _ROUNDING:
        return even_odd, doubt  # the same area, with the vertices that the digests of stored maps have
    if difference > _SLIVER and geometry.geom_type == "MultiPolygon":
        # A Shapefile's hole that runs the wrong way round is read as such a part.
        outer, inner = shapely.STRtree(parts).query(parts, predicate="contains")
        doubt = _NESTED_PART if (outer != inner).any() else doubt
    return union, doubt


def _repair_polygon(polygon: Any) -> tuple[Any, str]:
    """Repair a single polygon, and say what was doubtful about it.

    The even-odd rule counts rings as area and hole by how they are nested. The "structure" method trusts which ring is
    the outline and which are holes.
    """
    reason = shapely.is_valid_reason(polygon)
    if reason.startswith("Valid"):
        return polygon, ""
    even_odd = _polygonal_part(shapely.make_valid(polygon))
    if reason.startswith("Hole lies outside"):
        return even_odd, _STRAY_HOLE
    if reason.startswith("Holes are nested"):
        return even_odd, _NESTED_HOLE
    structured = _polygonal_part(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
    return structured, _CROSSING if _difference(structured, even_odd) > _SLIVER else ""


def _polygonal_part(geometry: Any) -> Any:
    """The union of a geometry's polygons, without its points and lines."""
    return shapely.union_all(polygons_in([geometry])[0])


def _difference(first: Any, second: Any) -> float:
    """The area that only one of two valid geometries covers, as a share of the larger one's."""
    first = _polygonal_part(first)
    second = _polygonal_part(second)
    larger = max(first.area, second.area)
    return float(shapely.symmetric_difference(first, second).area / larger) if larger else 0.0
