"""Sites at which a shortcut is checked against the direct formula."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import distinct

_PROBED = 200


def probes_for(model: FrozenModel) -> Array:
    """Around its knots. Times are on theirs, between them, and far beyond."""
    if model.clock is None or not model.knot_times:
        return probes_around(model, model.space.embed(model.knots), model.knot_regions)
    points, rng = probes_around(model, distinct(model.space.embed(model.knots)), None), np.random.default_rng(0)
    lags = model.clock.duration * rng.standard_cauchy(points.shape[1]) * rng.choice([0, 0.03, 0.3], points.shape[1])
    return np.vstack([points, rng.choice(model.knot_times, points.shape[1]) + lags])


def probes_around(model: FrozenModel, anchors: Array, regions: Sequence[int] | Array | None) -> Array:
    """On the knots or plots that a field hangs from, between them, and out to where no correlation is left."""
    rng, extent = np.random.default_rng(0), model.extent
    picked = rng.permutation(anchors.shape[1])[:_PROBED]
    spacing = np.minimum(KDTree(anchors.T).query(anchors.T[picked], k=2)[0][:, 1], extent.radius)

    def around(centres: Array, distances: Array) -> Array:
        directions = rng.standard_normal((len(centres), len(distances)))
        return centres + distances * directions / np.linalg.norm(directions, axis=0)

    centre = np.array(extent.centre)[:, None]
    points = np.hstack(
        [
            around(anchors[:, picked], spacing * rng.random(len(picked))),
            around(centre, extent.radius * np.sqrt(rng.uniform(0, 2, 200))),
            around(anchors[:, rng.choice(picked, 200)], extent.radius * np.geomspace(1e-3, 1e3, 200)),
        ]
    )
    points = np.hstack([anchors[:, picked[:20]], model.space.embed(model.space.coordinates(points))])
    if regions is None or not len(regions):
        return points
    labels = np.arange(points.shape[1]) % len(model.kernel.regions)
    labels[: len(picked[:20])] = np.take(regions, picked[:20])
    return np.vstack([points, labels])
