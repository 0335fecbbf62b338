"""The correlation function of a latent process over space.

A kernel's *parameters* are one vector, on which its correlations depend smoothly. In order, it holds

- log φ for each region;
- if the kernel is anisotropic, the stretch (a, b) of each region, which `anisotropy` defines;
- log ν, if that is estimated;
- with two ranges, the long one's log φ, and the log of its variance over the short one's.

Points are (axes, n) arrays in the embedding space. With regions, they have one more row: the number of their region.
"""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ppdist.core.functions import correlation, matern
from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.errors import InputError, flag, require_choice
from ppdist.model.kernels import anisotropy
from ppdist.model.kernels.profiles import PROFILES

# Added to the diagonal of the knots' correlation matrix, so that knots a hair apart still factorise.
JITTER = 1e-10
# The step of finite differences in the parameters: near the cube root of float64's precision, as suits central ones.
DIFFERENCE_STEP = 1e-5
_ROUGHEST = 0.05  # the least ν that a user may fix; a round number
_NO_TABLE = np.empty((0, 0))

_SMOOTHNESS_PRIOR = "U(0,2)"  # as in Banerjee et al. (2008), 5.1
_ANISOTROPY_PRIOR = "N(0,0.5)"  # any direction, and a ratio of the axes below 5.6 with a probability of 95%
_LONG_RATIO_PRIOR = "LogU(0.01,100)"  # either of two ranges may hold nearly all of the variance
_LONG_RANGE_START = 0.05  # of the longest range, and so a tenth of the plots' diameter; a round number

Fill = Callable[[Array, Array], None]  # given sites and an array, writes their (knots, sites) correlations into it
# Given the parameters of a kernel over space and time, returns its spatial factor, that kernel's own parameters, and
# the correlation as a function of lags.
Separated = Callable[[Array], tuple["Kernel", Array, Callable[[Array], Array]]]


class Component(NamedTuple):
    """One of the two kernels that a kernel with two ranges is the weighted sum of."""

    kernel: "Kernel"
    parameters: Array
    share: float  # its part of the variance
    rows: slice  # the rows of a point that it takes; the long range has no regions


class KernelPrior(NamedTuple):
    """The default prior of one of a kernel's parameters."""

    forms: tuple[str, ...]  # the names under which a user may give another, such as "range" and "phi"
    prior: str  # for the first of those, as a user would write it
    region: str | None = None


@dataclass(frozen=True)
class Kernel:
    """The form of a correlation function. Its methods take the parameters, which differ from draw to draw."""

    name: str = "exponential"  # a key of PROFILES
    smoothness: float | None = None  # ν; a Matérn kernel without one estimates it
    anisotropic: bool = False
    region_column: str | None = None  # the column whose labels each get a range and an anisotropy of their own
    two_ranges: bool = False  # whether part of the variance is in an isotropic exponential kernel with a longer range
    # The rest is filled in once the plots are known.
    regions: tuple[str, ...] = ()  # the labels in `region_column`
    plane: tuple[tuple[float, ...], ...] = ((1.0, 0.0), (0.0, 1.0))  # east and north, in the embedding space

    @classmethod
    def chosen(cls, name: str, smoothness: Any, anisotropic: Any, regions: Any, two_ranges: Any = False) -> "Kernel":
        """Check a user's arguments, and make the kernel."""
        if isinstance(name, str):
            name = name.lower().replace("é", "e")
        if name == "gneiting":
            raise InputError("'gneiting' is a form over space and time. Give it as `time_kernel=`, with `time=`.")
        require_choice("kernel", name, PROFILES)
        if smoothness is not None:
            smoothness = _checked_smoothness(name, smoothness)
        anisotropic = flag("anisotropic", anisotropic)
        two_ranges = flag("two_ranges", two_ranges)
        if not isinstance(regions, str | None):
            raise InputError(f"`regions=` must be the name of a column, not {regions!r}.")
        if regions is not None and name == "spherical":
            raise InputError("The spherical kernel is not a valid correlation across regions. Choose another kernel.")
        return cls(name, smoothness, anisotropic or regions is not None, regions, two_ranges)

    @property
    def description(self) -> str:
        """A phrase for the summary of a fit. It is empty for the exponential kernel with one range."""
        if self.name == "exponential" and not self.two_ranges:
            return ""
        text = f"kernel {self.name}"
        if self.smoothness:
            text += f" of smoothness {self.smoothness:g}"
        if self.two_ranges:
            text += " with two ranges"
        return text

    @property
    def estimates_smoothness(self) -> bool:
        return self.name == "matern" and self.smoothness is None

    @property
    def region_labels(self) -> tuple[str | None, ...]:
        """The label of each region in the names of parameters. A lone region's is None."""
        return self.regions or (None,)

    # The priors.

    @property
    def prior_names(self) -> list[str]:
        """The names, without labels, under which a user may give priors for its parameters in space."""
        names = ["phi", "range"]
        if self.estimates_smoothness:
            names.append("nu")
        if self.anisotropic:
            names.append("anisotropy")
        if self.two_ranges:
            names += ["long_range", "long_ratio"]
        return names

    def default_priors(self, ranges: tuple[float, float], time_ranges: tuple[float, float] | None) -> list[KernelPrior]:
        """The defaults for one process, given the shortest and longest effective range that the plots can show.

        `time_ranges` are those of the temporal range, which the process has in any model with time.
        """
        shortest, longest = ranges
        # The priors of two ranges do not overlap, so that the two cannot swap.
        border = max(longest * _LONG_RANGE_START, (shortest * longest) ** 0.5) if self.two_ranges else longest
        priors = [KernelPrior(("range", "phi"), _log_uniform(shortest, border), label) for label in self.region_labels]
        if self.two_ranges:
            priors.append(KernelPrior(("long_range",), _log_uniform(border, longest)))
            priors.append(KernelPrior(("long_ratio",), _LONG_RATIO_PRIOR))
        if self.estimates_smoothness:
            priors.append(KernelPrior(("nu",), _SMOOTHNESS_PRIOR))
        if self.anisotropic:
            priors.append(KernelPrior(("anisotropy",), _ANISOTROPY_PRIOR))
        if time_ranges is not None:
            priors.append(KernelPrior(("time_range",), _log_uniform(*time_ranges)))
        return priors

    # The parameters, and what is reported of them.

    @property
    def variables(self) -> dict[str, bool]:
        """The names of what is reported, each with whether it has a value for every region."""
        variables = {"phi": True, "range": True}
        if self.anisotropic:
            variables |= {"axis_ratio": True, "angle": True}
        if self.estimates_smoothness:
            variables["nu"] = False
        if self.two_ranges:
            variables |= {"long_range": False, "long_ratio": False}
        return variables

    @property
    def time_variables(self) -> tuple[str, ...]:
        """The names of the `variables` that concern time."""
        return ()

    def range_times_phi(self, nu: float | None = None) -> float:
        """φ times the effective range, the distance at which the correlation is 0.05. `nu` is an estimated ν."""
        return matern.reach(self.smoothness or nu) if self.name == "matern" else PROFILES[self.name].range_times_phi

    def unpack(self, parameters: Array) -> tuple[Array, Array, Any]:
        """Each region's φ, the (2, regions) stretches, and ν, which is None unless the kernel is Matérn's."""
        regions = len(self.region_labels)
        phi = np.exp(parameters[:regions])
        stretch = parameters[regions : 3 * regions].reshape(regions, 2).T if self.anisotropic else np.zeros((2, 1))
        if not self.estimates_smoothness:
            return phi, stretch, self.smoothness
        return phi, stretch, math.exp(parameters[-3 if self.two_ranges else -1])

    def report(self, parameters: Array) -> dict[str, Any]:
        """The `variables` of one draw. `angle` is the long axis's direction, in degrees clockwise from north."""
        phi, stretch, nu = self.unpack(parameters)
        values = {"phi": phi, "range": self.range_times_phi(nu) / phi, "nu": nu}
        values["axis_ratio"], values["angle"] = anisotropy.axis_ratio_and_angle(stretch)
        if self.two_ranges:
            values["long_range"] = _LONG_KERNEL.range_times_phi() * np.exp(-parameters[-2])
            values["long_ratio"] = np.exp(parameters[-1])
        return {
            name: values[name][0] if by_region and not self.regions else values[name]
            for name, by_region in self.variables.items()
        }

    def parameters_of(self, reported: Mapping[str, Array]) -> Array:
        """The inverse of `report`: (draws, parameters), from `variables` with the draws along their first axis."""
        by_draw = {name: reported[name].reshape(len(reported[name]), -1) for name in self.variables}
        columns = [np.log(by_draw["phi"])]
        if self.anisotropic:
            columns.append(anisotropy.stretch_of(by_draw["axis_ratio"], by_draw["angle"]))
        if self.estimates_smoothness:
            columns.append(np.log(by_draw["nu"]))
        if self.two_ranges:
            columns.append(np.log(_LONG_KERNEL.range_times_phi() / by_draw["long_range"]))
            columns.append(np.log(by_draw["long_ratio"]))
        return np.hstack(columns)

    def terms(self, parameters: Array) -> list[Component]:
        """The short and the long component of a kernel with two ranges."""
        long_share = float(expit(parameters[-1]))
        without_regions = slice(-1 if self.regions else None)
        return [
            Component(replace(self, two_ranges=False), parameters[:-2], 1 - long_share, slice(None)),
            Component(_LONG_KERNEL, parameters[-2:-1], long_share, without_regions),
        ]

    # Correlations.

    @property
    def separated(self) -> Separated | None:
        """What splits it, if it is the product of a kernel over space and one over time."""
        return None

    def from_knots(self, knots: Array, parameters: Array, *, slope: bool = False) -> Fill:
        """A function that gives the correlations of these knots with any sites.

        All that does not depend on the sites is done once, here. With `slope`, a kernel with one range gives x ρ'(x)
        in the place of ρ(x).
        """
        if self.two_ranges:
            components = self.terms(parameters)
            fills = [part.kernel.from_knots(knots[part.rows], part.parameters) for part in components]
            return functools.partial(_fill_mixture, components, fills)
        phi, stretch, nu = self.unpack(parameters)
        code = PROFILES[self.name].code + (correlation.SLOPE if slope else 0)
        tabulate = matern.slope_table if slope else matern.table
        table = tabulate(nu) if self.name == "matern" else _NO_TABLE
        if not self.anisotropic:
            return lambda sites, out: correlation.isotropic(
                code, table, knots, np.ascontiguousarray(sites), phi[0], out
            )
        plane = np.array(self.plane)
        forms = anisotropy.quadratic_forms(phi, stretch)
        return lambda sites, out: correlation.stretched(
            code, table, knots, np.ascontiguousarray(sites), plane, forms, out
        )

    def add_at_pairs(self, sites: Array, pairs: Pairs, parameters: Array, loads: Array, out: Array) -> None:
        """Add to `out` the correlation of each pair of sites, times their two loads."""
        if self.two_ranges:
            for part in self.terms(parameters):
                part.kernel.add_at_pairs(sites[part.rows], pairs, part.parameters, loads * part.share**0.5, out)
            return
        places = np.array(self.plane) @ sites[: len(self.plane[0])] if self.anisotropic else sites
        points = np.zeros((sites.shape[1], 3))
        points[:, : len(places)] = places.T
        regions = (sites[-1] if self.regions else np.zeros(len(points))).astype(np.uint8)
        code, table = self.profile(parameters)
        forms = self._forms(parameters)
        correlation.add_at_pairs(code, table, points, regions, forms, pairs.first, pairs.second, loads, out)

    def profile(self, parameters: Array) -> tuple[int, Array]:
        """The profile's code and its table of values, as the loops of `correlation` take them."""
        table = matern.table(self.unpack(parameters)[2]) if self.name == "matern" else _NO_TABLE
        return PROFILES[self.name].code, table

    def scaling(self, parameters: Array, axes: int) -> Array:
        """For a kernel without regions, the linear map of points after which their distance is the profile's x."""
        phi, stretch, _ = self.unpack(parameters)
        if not self.anisotropic:
            return np.asarray(phi[0] * np.eye(axes))
        xx, twice_xy, yy, _ = anisotropy.quadratic_forms(phi, stretch).ravel()
        return np.linalg.cholesky([[xx, twice_xy / 2], [twice_xy / 2, yy]]).T @ self.plane

    def _forms(self, parameters: Array) -> Array:
        phi, stretch, _ = self.unpack(parameters)
        return anisotropy.quadratic_forms(phi, stretch)

    # Gradients.

    def pull_back(self, knots: Array, sites: Array, parameters: Array, adjoint: Array) -> Array:
        """A function's gradient by the parameters, from its derivatives `adjoint` by the (knots, sites) correlations.

        The Bessel function has no derivative by ν in closed form, so that one is a difference of two tables.
        """

        def weighted(at: Array, *, slope: bool = False) -> Array:
            out = np.empty(adjoint.shape)
            self.from_knots(knots, at, slope=slope)(sites, out)
            return np.multiply(out, adjoint, out=out)

        last_step = np.zeros(len(parameters))
        last_step[-1] = DIFFERENCE_STEP
        if self.two_ranges:
            by_components = [
                part.share * part.kernel.pull_back(knots[part.rows], sites[part.rows], part.parameters, adjoint)
                for part in self.terms(parameters)
            ]
            change = (weighted(parameters + last_step) - weighted(parameters - last_step)).sum()
            return np.hstack([*by_components, change / (2 * DIFFERENCE_STEP)])
        slopes = weighted(parameters, slope=True)
        if self.anisotropic:
            gradient = self._by_ellipses(knots, sites, parameters, slopes, weighted(parameters))
        else:
            gradient = np.array([slopes.sum()])
        if not self.estimates_smoothness:
            return gradient
        by_smoothness = (weighted(parameters) - weighted(parameters - last_step)).sum() / DIFFERENCE_STEP
        return np.append(gradient, by_smoothness)

    def _by_ellipses(self, knots: Array, sites: Array, parameters: Array, slopes: Array, values: Array) -> Array:
        """The gradient by each region's log φ and stretch. The quadratic forms are few enough to be differenced."""
        plane = np.array(self.plane)
        by_forms = anisotropy.gradient_by_forms(self._forms(parameters), plane, knots, sites, slopes, values)
        steps = DIFFERENCE_STEP * np.eye(len(parameters))[: 3 * len(self.region_labels)]
        changes = np.array([self._forms(parameters + step) - self._forms(parameters - step) for step in steps])
        return np.tensordot(changes, by_forms, 3) / (2 * DIFFERENCE_STEP)


_LONG_KERNEL = Kernel("exponential")


def _log_uniform(low: float, high: float) -> str:
    return f"LogU({low:.12g},{high:.12g})"


def _checked_smoothness(kernel: str, smoothness: Any) -> float:
    if kernel != "matern":
        raise InputError(f"The kernel {kernel!r} takes no `smoothness=`. That goes with 'matern'.")
    is_number = isinstance(smoothness, numbers.Real) and not isinstance(smoothness, bool)
    if not (is_number and _ROUGHEST <= float(smoothness) <= matern.MAX_SMOOTHNESS):
        raise InputError(
            f"`smoothness=` must be a number from {_ROUGHEST} to {matern.MAX_SMOOTHNESS:g}, not {smoothness!r}."
        )
    return float(smoothness)


def _fill_mixture(components: list[Component], fills: list[Fill], sites: Array, out: Array) -> None:
    out[:] = 0.0
    buffer = np.empty(out.shape)
    for component, fill in zip(components, fills, strict=True):
        fill(sites[component.rows], buffer)
        out += np.multiply(buffer, component.share, out=buffer)


def correlation_matrix(kernel: Kernel, points: Array, parameters: Array) -> Array:
    """The (n, n) correlations among these points, with `JITTER` added to the diagonal."""
    matrix = np.empty((points.shape[1], points.shape[1]))
    kernel.from_knots(points, parameters)(points, matrix)
    matrix[np.diag_indices_from(matrix)] += JITTER
    return matrix
