"""Patches of space whose sites are all conditioned on the same plots.

A box around the plots is halved until one set of plots holds, with room to spare, the nearest neighbours of every place
in it. So patches are small where plots are dense. They depend on the plots alone, and not on tiles or on the sites that
are asked for. Neighbouring patches overlap, and their results are blended there, which leaves no seam.

In a space-time model each time has patches of its own, whose plots may be from any time.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from ppdist.axes.space import tangent_axes
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.interpolation.snapping import members_of

# These round numbers trade closeness to the full process against the cost of a site, which grows with the square of
# the set. `benchmarks/seams.py` measures both.
_SET_FACTOR = 5  # a patch's plots, for each of a site's own neighbours
_SET_FACTOR_OF_SEVERAL = 3  # the same for each of several outcomes
_SMALLEST_SET = 24
_SPARE_PLOTS = 66  # a large set has at most one and a half times the neighbours, and these
_NEEDED_SHARE = 0.8  # of a set that may be someone's own neighbours, before the patch is halved
_KNOTS = 16  # that join a patch's plots, and bring in what the plots farther away say
_OVERLAP = 1 / 8  # how far a patch reaches beyond its box on each side, as a share of the box's side
_KEPT_TIMES = 16  # whose patches are kept
_MOST_HALVINGS = 14  # of each axis. It ends the halving around many plots at one place.


@dataclass(eq=False)
class Patch:
    """A box, along the axes of its `Patches`. It is judged, and halved if need be, when a site first falls in it."""

    centre: Array
    half_sides: Array
    time: tuple[float, ...] = ()  # as a further coordinate of its neighbours, if the model has time
    depth: int = 0
    halves: list["Patch"] | None = None  # which are none once it is known to stay whole
    plots: list[Array] = field(default_factory=list)  # for each outcome, positions among the plots that have it
    knots: Array = field(default_factory=lambda: np.empty(0, int))

    def __post_init__(self) -> None:
        self.reach = self.half_sides * (1 + 2 * _OVERLAP)  # the half sides with the overlap
        self.ends = np.column_stack([self.centre - self.reach, self.centre + self.reach]).tolist()  # on each axis

    def weights(self, places: Array) -> Array:
        """A smooth step at (axes, n) places within reach, from 1 well inside the box to 0 at the end of its reach."""
        inward = self.reach[:, None] - np.abs(places - self.centre[:, None])
        steps = np.minimum(inward / (4 * _OVERLAP * self.half_sides[:, None]), 1)
        return np.asarray(np.prod(steps * steps * (3 - 2 * steps), axis=0))


class Patches:
    """The tree of patches of one fit. Threads may share it, because two that judge a patch come to the same result."""

    def __init__(self, model: FrozenModel, points: Array, seen: Array) -> None:
        """`points` are the plots' (axes, n) sites, and `seen` flags those that have each outcome."""
        assert model.process.neighbours is not None
        self._space = model.space
        self._process = model.process
        # Along these axes, the boxes of a small region lie flat on the globe.
        self._axes = tangent_axes(model.extent) if model.space.geographic else np.eye(2)
        self._neighbours = model.process.neighbours
        factor = _SET_FACTOR if len(seen) == 1 else _SET_FACTOR_OF_SEVERAL
        self._size = min(max(factor * self._neighbours, _SMALLEST_SET), 3 * self._neighbours // 2 + _SPARE_PLOTS)
        self._trees = [KDTree(self._located(points[:, flags])) for flags in seen]
        self._knots = KDTree(self._located(model.knot_points))
        half_sides = np.full(model.space.axes, 2 * model.extent.radius)
        centre = self._axes @ np.array(model.extent.centre)
        # A globe's surface must not run along the first cut of the third axis, where all of it would be blended.
        centre[2:] += half_sides[2:] / 3
        self._root_at = functools.lru_cache(_KEPT_TIMES)(functools.partial(Patch, centre, half_sides))
        self._lattice = np.stack(np.meshgrid(*[[-1.0, 0.0, 1.0]] * len(centre))).reshape(len(centre), -1)

    def _located(self, points: Array) -> Array:
        """The (n, dimensions) points of the trees: along the boxes' axes, and then in time."""
        axes = len(self._axes)
        return self._process.neighbour_points(np.vstack([self._axes @ points[:axes], points[axes:]]), axes)

    def cover(self, points: Array) -> list[tuple[Patch, Array, Array]]:
        """Each patch that reaches any of the points, with their indices and its weights there, which sum to 1.

        A point beyond the outermost box goes with the nearest place inside it.
        """
        places, times = np.split(self._located(points).T, [len(self._axes)])
        if not times.size:
            return self._cover_from(self._root_at(()), places)
        distinct, numbers = np.unique(times[0], return_inverse=True)
        return [
            (patch, at_time[members], weights)
            for time, at_time in zip(distinct.tolist(), members_of(numbers), strict=True)
            for patch, members, weights in self._cover_from(self._root_at((time,)), places[:, at_time])
        ]

    def _cover_from(self, root: Patch, places: Array) -> list[tuple[Patch, Array, Array]]:
        places = np.clip(places.T, root.centre - root.half_sides, root.centre + root.half_sides).T
        found = self._reaching(root, places)
        totals = np.zeros(places.shape[1])
        for _, members, weights in found:
            totals[members] += weights
        return [(patch, members, weights / totals[members]) for patch, members, weights in found]

    def _reaching(self, root: Patch, places: Array) -> list[tuple[Patch, Array, Array]]:
        """Descend the tree. The `places` are looked at only where the box around them lies across a cut."""
        found = []
        bounds = list(zip(places.min(axis=1, initial=np.inf), places.max(axis=1, initial=-np.inf), strict=True))
        pending = [(root, np.arange(places.shape[1]))] if places.size else []
        while pending:
            patch, members = pending.pop()
            if patch.halves is None:
                patch.halves = self._judge(patch)
            if not patch.halves:
                found.append((patch, members, patch.weights(places.take(members, axis=1))))
            axis = patch.depth % len(places)
            least, most = bounds[axis]
            for half in patch.halves:
                low, high = half.ends[axis]
                if low < least and most < high:
                    pending.append((half, members))
                elif low < most and least < high:
                    along = places[axis].take(members)
                    inside = members[(low < along) & (along < high)]
                    if len(inside):
                        pending.append((half, inside))
        return found

    def _judge(self, patch: Patch) -> list[Patch]:
        """Return a patch's two halves, or else give it its plots and knots."""
        probes = self._axes.T @ (patch.centre[:, None] + patch.reach[:, None] * self._lattice)
        # The round trip through coordinates puts points back on the surface of a globe.
        probes = (self._axes @ self._space.embed(self._space.coordinates(probes))).T
        probes = np.hstack([probes, np.tile(patch.time, (len(probes), 1))])
        may_halve = patch.depth < _MOST_HALVINGS * len(patch.centre)
        plots = []
        for tree in self._trees:
            ranked, ranks = _ranked(tree, patch, probes, self._size)
            if may_halve and tree.n > self._size and np.sum(ranks < self._neighbours) > _NEEDED_SHARE * self._size:
                return _halves(patch)
            plots.append(np.sort(ranked[: self._size]))
        patch.plots = plots
        patch.knots = np.sort(_ranked(self._knots, patch, probes, _KNOTS)[0][:_KNOTS])
        return []


def _ranked(tree: KDTree, patch: Patch, probes: Array, count: int) -> tuple[Array, Array]:
    """At least `count` of a tree's points, or all, in the order of their best rank as a neighbour of any probe.

    Those within the patch's reach come first, with the rank -1. The ranks are returned too.
    """
    count = min(count, tree.n)
    nearest = tree.query(probes, k=count)[1].reshape(len(probes), count)
    middle = np.append(patch.centre, patch.time)
    around = np.array(tree.query_ball_point(middle, patch.reach.max(), p=np.inf, return_sorted=True), int)
    inside = around[(np.abs(tree.data[around, : len(patch.centre)] - patch.centre) <= patch.reach).all(axis=1)]
    candidates = np.concatenate([inside, nearest.T.ravel()])
    ranks = np.concatenate([np.full(len(inside), -1), np.repeat(np.arange(count), len(probes))])
    first = np.sort(np.unique(candidates, return_index=True)[1])
    return candidates[first], ranks[first]


def _halves(patch: Patch) -> list[Patch]:
    step = np.zeros(len(patch.centre))
    axis = patch.depth % len(step)
    step[axis] = patch.half_sides[axis] / 2
    return [Patch(patch.centre + sign * step, patch.half_sides - step, patch.time, patch.depth + 1) for sign in (-1, 1)]
