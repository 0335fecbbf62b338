"""Correlation functions of the latent process.

A kernel's *parameters* are one vector, on which its correlations depend smoothly: log φ for each region; then, if it
is anisotropic, a pair (a, b) for each region; then log ν, if that is estimated; then, with two ranges, the long
one's log φ and the log of its variance over the other's. The lengths over which a region's
correlation decays are those of the ellipse Σ = exp([[a, b], [b, -a]]) / φ², so its axes have the ratio exp |(a, b)|.

With regions, points have one more row after their coordinates: the number of their region.
"""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from ppdist.core.functions import correlation, matern
from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.errors import InputError, flag, require_choice

# Added to the diagonal of the knots' correlation matrix, so that knots a hair apart still factorise.
JITTER = 1e-10
REGION_LIMIT = 12
_NUDGE = 1e-5
_NO_TABLE = np.empty((0, 0))
Fill = Callable[[Array, Array], None]  # given sites, writes their (knots, sites) correlations

# Each profile, and where it is 0.05. Matérn's depends on ν.
PROFILES = {
    "exponential": (correlation.EXPONENTIAL, -math.log(0.05)),
    "matern": (correlation.MATERN, math.nan),
    "spherical": (correlation.SPHERICAL, 2 * math.sin(math.asin(0.95) / 3)),
    "gaussian": (correlation.GAUSSIAN, math.sqrt(-math.log(0.05))),
}


@dataclass(frozen=True)
class Kernel:
    name: str = "exponential"
    smoothness: float | None = None  # a Matérn kernel without one estimates it
    anisotropic: bool = False
    region_column: str | None = None
    two_ranges: bool = False  # part of the variance is in an isotropic exponential kernel with a longer range
    regions: tuple[str, ...] = ()  # once the plots are known
    plane: tuple[tuple[float, ...], ...] = ((1.0, 0.0), (0.0, 1.0))  # east and north, in the embedding space

    @classmethod
    def chosen(cls, name: str, smoothness: Any, anisotropic: Any, regions: Any, two_ranges: Any = False) -> "Kernel":
        """From a user's arguments, which it checks."""
        if (name := name.lower().replace("é", "e") if isinstance(name, str) else name) == "gneiting":
            raise InputError("'gneiting' is a form over space and time. Give it as --time-kernel, with --time.")
        require_choice("kernel", name, PROFILES)
        if smoothness is not None and name != "matern":
            raise InputError(f"The kernel {name!r} takes no smoothness. That goes with 'matern'.")
        if smoothness is not None and not (
            isinstance(smoothness, numbers.Real)
            and smoothness is not True
            and 0.05 <= float(smoothness) <= matern.SMOOTHEST
        ):
            raise InputError(f"smoothness must be a number from 0.05 to {matern.SMOOTHEST:g}, not {smoothness!r}.")
        anisotropic, two_ranges = flag("anisotropic", anisotropic), flag("two_ranges", two_ranges)
        if not isinstance(regions, str | None):
            raise InputError(f"regions must be the name of a column, not {regions!r}.")
        if regions is not None and name == "spherical":
            raise InputError("The spherical kernel is not a valid correlation across regions. Choose another kernel.")
        smoothness = None if smoothness is None else float(smoothness)
        return cls(name, smoothness, anisotropic or regions is not None, regions, two_ranges)

    @property
    def estimates_smoothness(self) -> bool:
        return self.name == "matern" and self.smoothness is None

    @property
    def region_labels(self) -> tuple[str | None, ...]:
        """A lone region has none."""
        return self.regions or (None,)

    @property
    def variables(self) -> dict[str, bool]:
        """What is reported, and whether it has a value for each region."""
        stretch = {"axis_ratio": True, "angle": True} if self.anisotropic else {}
        shared = ["nu"] * self.estimates_smoothness + ["long_range", "long_ratio"] * self.two_ranges
        return {"phi": True, "range": True, **stretch, **dict.fromkeys(shared, False)}

    @property
    def time_variables(self) -> tuple[str, ...]:
        return ()

    def range_times_phi(self, nu: float | None = None) -> float:
        """φ times the effective range, the distance at which the correlation is 0.05."""
        return matern.reach(self.smoothness or nu) if self.name == "matern" else PROFILES[self.name][1]

    def report(self, parameters: Array) -> dict[str, Any]:
        """`variables`, for one draw. `angle` is the long axis's, in degrees clockwise from north."""
        phi, (a, b), nu = self.unpack(parameters)
        values = {"phi": phi, "range": self.range_times_phi(nu) / phi, "nu": nu}
        if self.two_ranges:
            values |= {
                "long_range": _LONG.range_times_phi() * np.exp(-parameters[-2]),
                "long_ratio": np.exp(parameters[-1]),
            }
        values |= {"axis_ratio": np.exp(np.hypot(a, b)), "angle": (90 - np.degrees(np.arctan2(b, a)) / 2) % 180}
        return {
            name: values[name][0] if each and not self.regions else values[name]
            for name, each in self.variables.items()
        }

    def parameters_of(self, reported: Mapping[str, Array]) -> Array:
        """(draws, parameters), from `variables` with the draws along their first axis."""
        flat = {name: reported[name].reshape(len(reported[name]), -1) for name in self.variables}
        parts = [np.log(flat["phi"])]
        if self.anisotropic:
            stretch = np.log(flat["axis_ratio"]) * np.exp(2j * np.radians(90 - flat["angle"]))
            parts.append(np.stack([stretch.real, stretch.imag], axis=2).reshape(len(stretch), -1))
        if self.estimates_smoothness:
            parts.append(np.log(flat["nu"]))
        if self.two_ranges:
            parts += [np.log(_LONG.range_times_phi() / flat["long_range"]), np.log(flat["long_ratio"])]
        return np.hstack(parts)

    def terms(self, parameters: Array) -> list[tuple["Kernel", Array, float, slice]]:
        """Of two ranges: each one's kernel, parameters, share of the variance, and the rows of points that it takes."""
        share, places = float(expit(parameters[-1])), slice(-1 if self.regions else None)
        return [
            (replace(self, two_ranges=False), parameters[:-2], 1 - share, slice(None)),
            (_LONG, parameters[-2:-1], share, places),
        ]

    def from_knots(self, knots: Array, parameters: Array, *, slope: bool = False) -> Fill:
        """All that does not depend on the sites is done once, here. With `slope`, ρ(x) gives way to x ρ'(x)."""
        if self.two_ranges:
            terms = self.terms(parameters)
            return functools.partial(
                _mixed, [(each.from_knots(knots[rows], own), share, rows) for each, own, share, rows in terms]
            )
        (phi, stretch, nu), profile = self.unpack(parameters), PROFILES[self.name][0] + correlation.SLOPE * slope
        table = (matern.slope_table if slope else matern.table)(nu) if self.name == "matern" else _NO_TABLE
        if not self.anisotropic:
            return lambda sites, out: correlation.isotropic(
                profile, table, knots, np.ascontiguousarray(sites), phi[0], out
            )
        plane, forms = np.array(self.plane), _forms(phi, stretch)
        return lambda sites, out: correlation.stretched(
            profile, table, knots, np.ascontiguousarray(sites), plane, forms, out
        )

    def add_at_pairs(self, sites: Array, pairs: Pairs, parameters: Array, loads: Array, out: Array) -> None:
        """Add the correlation of each pair of sites, times their two loads."""
        if self.two_ranges:
            for each, own, share, rows in self.terms(parameters):
                each.add_at_pairs(sites[rows], pairs, own, loads * share**0.5, out)
            return
        (phi, stretch, _), points = self.unpack(parameters), np.zeros((sites.shape[1], 3))
        places = np.array(self.plane) @ sites[: len(self.plane[0])] if self.anisotropic else sites
        points[:, : len(places)] = places.T
        regions = (sites[-1] if self.regions else np.zeros(len(points))).astype(np.uint8)
        shape, forms = self.profile(parameters), _forms(phi, stretch)
        correlation.add_at_pairs(*shape, points, regions, forms, pairs.first, pairs.second, loads, out)

    def profile(self, parameters: Array) -> tuple[int, Array]:
        """As `correlation` takes it."""
        table = matern.table(self.unpack(parameters)[2]) if self.name == "matern" else _NO_TABLE
        return PROFILES[self.name][0], table

    def scaling(self, parameters: Array, axes: int) -> Array:
        """Of a lone region: the matrix after which distances are the profile's argument."""
        phi, stretch, _ = self.unpack(parameters)
        if not self.anisotropic:
            return np.asarray(phi[0] * np.eye(axes))
        xx, twice_xy, yy, _ = _forms(phi, stretch).ravel()
        return np.linalg.cholesky([[xx, twice_xy / 2], [twice_xy / 2, yy]]).T @ self.plane

    def pull_back(self, knots: Array, sites: Array, parameters: Array, adjoint: Array) -> Array:
        """A function's gradient by the parameters, from its derivatives by the (knots, sites) correlations.

        The Bessel function has no derivative by ν in closed form, so that one is a difference of two tables.
        """

        def weighted(at: Array, *, slope: bool = False) -> Array:
            self.from_knots(knots, at, slope=slope)(sites, out := np.empty(adjoint.shape))
            return np.multiply(out, adjoint, out=out)

        if self.two_ranges:
            terms, step = self.terms(parameters), _NUDGE * np.eye(len(parameters))[-1]
            parts = [share * each.pull_back(knots[rows], sites[rows], own, adjoint) for each, own, share, rows in terms]
            return np.hstack([*parts, (weighted(parameters + step) - weighted(parameters - step)).sum() / (2 * _NUDGE)])
        slopes = weighted(parameters, slope=True)
        if self.anisotropic:
            gradient = self._by_ellipses(knots, sites, parameters, slopes, weighted(parameters))
        else:
            gradient = np.array([slopes.sum()])
        if not self.estimates_smoothness:
            return gradient
        step = np.append(0 * gradient, _NUDGE)
        return np.append(gradient, (weighted(parameters) - weighted(parameters - step)).sum() / _NUDGE)

    def _by_ellipses(self, knots: Array, sites: Array, parameters: Array, slopes: Array, values: Array) -> Array:
        """Through the forms between regions, which are few enough to be differenced."""
        count, plane, forms = len(self.region_labels), np.array(self.plane), _forms(*self.unpack(parameters)[:2])
        east, north = (plane @ sites[: plane.shape[1]])[:, None] - (plane @ knots[: plane.shape[1]])[..., None]
        first, second = (points[-1].astype(int) * (count > 1) for points in (knots, sites))
        terms = east * east, east * north, north * north
        squared = sum(forms[first, entry][:, second] * term for entry, term in enumerate(terms))
        by_squared = slopes / np.maximum(2 * squared, 1e-300)
        sums = [np.eye(count)[first].T @ each @ np.eye(count)[second] for each in (*(by_squared * terms), values)]
        by_forms = np.stack([*sums[:3], sums[3] / forms[:, 3]], axis=1)
        steps = _NUDGE * np.eye(len(parameters))[: 3 * count]
        up, down = ([_forms(*self.unpack(parameters + sign * step)[:2]) for step in steps] for sign in (1, -1))
        return np.tensordot(np.subtract(up, down), by_forms, 3) / (2 * _NUDGE)

    def unpack(self, parameters: Array) -> tuple[Array, Array, Any]:
        """φ and (a, b) by region, and ν."""
        count = len(self.region_labels)
        stretch = parameters[count : 3 * count].reshape(count, 2).T if self.anisotropic else np.zeros((2, 1))
        return (
            np.exp(parameters[:count]),
            stretch,
            math.exp(parameters[-1 - 2 * self.two_ranges]) if self.estimates_smoothness else self.smoothness,
        )


_LONG = Kernel()


def _mixed(terms: list[tuple[Fill, float, slice]], sites: Array, out: Array) -> None:
    out[:], part = 0.0, np.empty(out.shape)
    for fill, share, rows in terms:
        fill(sites[rows], part)
        out += np.multiply(part, share, out=part)


def _forms(phi: Array, stretch: Array) -> Array:
    """(regions, 4, regions), for `correlation.stretched`.

    Between two regions, M is the inverse of their ellipses' mean, and c = |Σ₁|^¼ |Σ₂|^¼ |M|^½ (Paciorek and Schervish).
    """
    size = np.maximum(np.hypot(*stretch), 1e-300)
    a, b = stretch * np.sinh(size) / size
    entries = np.array([np.cosh(size) + a, b, np.cosh(size) - a]) / phi**2
    xx, xy, yy = (entries[:, :, None] + entries[:, None]) / 2
    determinant = xx * yy - xy**2
    np.fill_diagonal(determinant, phi**-4)  # exactly, so that a site's own variance is 1
    return np.stack([yy, -2 * xy, xx, np.sqrt(determinant) / np.outer(phi, phi)], axis=1) / determinant[:, None]


def correlation_matrix(kernel: Kernel, points: Array, parameters: Array) -> Array:
    matrix = np.empty((points.shape[1], points.shape[1]))
    kernel.from_knots(points, parameters)(points, matrix)
    matrix[np.diag_indices_from(matrix)] += JITTER
    return matrix
