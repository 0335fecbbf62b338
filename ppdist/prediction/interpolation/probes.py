"""The points at which a shortcut is checked against the direct formula. They are the same in every run."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import distinct

# Round numbers, which trade the thoroughness of a check against the time that it takes to set a shortcut up.
_EACH_KIND = 200  # the probes near anchors, those over the study area, and those at all distances
_ON_ANCHORS = 20
_CLUSTERS = 3
_IN_A_CLUSTER = 24
_LAG_SCALES = [0, 0.03, 0.3]  # of the probes' lags from the knots' times, as shares of the plots' duration


def probes_for(model: FrozenModel) -> Array:
    """Probes around a model's knots. In time, they are at the knots' times, between, and far beyond."""
    knots = model.space.embed(model.knots)
    if model.clock is None or not model.knot_times:
        return probes_around(model, knots, model.knot_regions)
    places = probes_around(model, distinct(knots), None)
    count = places.shape[1]
    rng = np.random.default_rng(0)
    lags = model.clock.duration * rng.standard_cauchy(count) * rng.choice(_LAG_SCALES, count)
    return np.vstack([places, rng.choice(model.knot_times, count) + lags])


def probes_around(model: FrozenModel, anchors: Array, regions: Sequence[int] | Array | None) -> Array:
    """Probes on the anchors, between them, over the study area, and out to where no correlation is left.

    The (axes, n) `anchors` are the knots or plots that a field is kriged from. With their `regions`, or in a
    space-time model their times, the probes get some too.
    """
    rng = np.random.default_rng(0)
    radius = model.extent.radius
    centre = np.array(model.extent.centre)[:, None]
    picked = rng.permutation(anchors.shape[1])[:_EACH_KIND]
    spacing = np.minimum(_tree_of(model, anchors).query(anchors.T[picked], k=2)[0][:, 1], radius)

    displaced = functools.partial(_displaced, rng)
    between = displaced(anchors[:, picked], spacing * rng.random(len(picked)))
    over_area = displaced(centre, radius * np.sqrt(rng.uniform(0, 2, _EACH_KIND)))
    at_all_distances = displaced(
        anchors[:, rng.choice(picked, _EACH_KIND)], radius * np.geomspace(1e-3, 1e3, _EACH_KIND)
    )
    scattered = np.hstack([between, over_area, at_all_distances])
    return _with_anchors(model, anchors, regions, picked[:_ON_ANCHORS], scattered)


def probes_in_clusters(model: FrozenModel, anchors: Array, regions: Array | None, hardest: Array) -> Array:
    """Probes on a few of the anchors and at all distances up to their neighbours', and one far from them all.

    They serve where each further place is costly, and further sites in one place are cheap. The anchors are those
    numbered in `hardest`, and some random ones.
    """
    rng = np.random.default_rng(0)
    picked = np.union1d(hardest, rng.permutation(anchors.shape[1])[:_CLUSTERS])
    tree = _tree_of(model, anchors)
    reach = tree.query(anchors.T[picked], k=[min(_IN_A_CLUSTER, tree.n)])[0]
    distances = np.ravel(reach * np.geomspace(0.01, 0.5, _IN_A_CLUSTER))
    near = _displaced(rng, np.repeat(anchors[:, picked], _IN_A_CLUSTER, axis=1), distances)
    far = _displaced(rng, np.array(model.extent.centre)[:, None], model.extent.radius * np.array([1.2]))
    return _with_anchors(model, anchors, regions, picked, np.hstack([near, far]))


def _tree_of(model: FrozenModel, anchors: Array) -> KDTree:
    """The visits to one place count as one anchor."""
    return KDTree((distinct(anchors) if model.knot_times else anchors).T)


def _displaced(rng: np.random.Generator, origins: Array, distances: Array) -> Array:
    directions = rng.standard_normal((len(origins), len(distances)))
    return np.asarray(origins + distances * directions / np.linalg.norm(directions, axis=0))


def _with_anchors(
    model: FrozenModel, anchors: Array, regions: Sequence[int] | Array | None, chosen: Array, others: Array
) -> Array:
    """The `chosen` anchors and then the other probes, with a last row of regions or times if the anchors have any."""
    # The round trip through coordinates puts points back on the surface of a globe.
    probes = np.hstack([anchors[:, chosen], model.space.embed(model.space.coordinates(others))])
    if regions is None or not len(regions):
        return probes
    # Every third of the others takes each region or lag in turn, and the rest go with the nearest anchor.
    probe_regions = np.take(regions, KDTree(anchors.T).query(probes.T)[1])
    mixed = probe_regions[len(chosen) :: 3]
    if model.clock is None:
        mixed[:] = np.arange(len(mixed)) % len(model.kernel.regions)
    else:
        probe_regions[: len(chosen)] = np.take(regions, chosen)
        mixed += model.clock.duration * np.resize(_LAG_SCALES, len(mixed))
    return np.vstack([probes, probe_regions])
