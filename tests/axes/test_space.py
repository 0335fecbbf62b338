"""Distances on the globe, and knots in any units."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest

from ppdist.axes.space import Space, parse_crs
from ppdist.model.knots import covering, geometry


def test_degrees_become_metres_also_across_the_antimeridian():
    space = Space(parse_crs("EPSG:4326"))
    xy = np.array([[179.9, -179.8], [65.0, 65.2]])
    points = space.embed(xy)
    geodesic = pyproj.Geod(ellps="WGS84").inv(*xy[:, 0], *xy[:, 1])[2]
    assert np.linalg.norm(points[:, 0] - points[:, 1]) == pytest.approx(geodesic, rel=1e-5)
    np.testing.assert_allclose(space.coordinates(points), xy, atol=1e-10)


def test_placing_knots_in_several_threads_silences_no_later_warning():
    sites = np.random.default_rng(0).random((2, 2000))
    with warnings.catch_warnings(record=True, action="always") as caught:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(covering.cluster, [sites] * 8, range(10, 90, 10)))
        warnings.warn("later", stacklevel=1)
    assert "later" in [str(each.message) for each in caught]


def test_knots_on_a_regular_grid_do_not_depend_on_units():
    sites = geometry.distinct(np.mgrid[:20, :20].reshape(2, -1) * 30.0)
    found = covering.cluster(sites / 1000 + 7, 16)
    np.testing.assert_allclose((found - 7) * 1000, covering.cluster(sites, 16), atol=1e-6)
    assert geometry.nearest_other(found)[0].min() > 0.08
