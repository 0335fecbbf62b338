"""The table of the Gram matrix against a pass over the plots."""

import pickle

import numpy as np
import pytest

from ppdist.core.linalg.gram import Gram
from ppdist.inference.registry import target_of
from ppdist.solver.gram_table import TOLERANCE, GramTable
from tests.making import make_plots, prepared


@pytest.mark.parametrize(
    "options", [{}, {"process": "plain"}, {"process": "nearest"}, {"kernel": "matern", "smoothness": 1.5}]
)
def test_densities_and_draws_are_those_of_the_direct_formula(options, monkeypatch):
    monkeypatch.setattr("ppdist.inference.targets.gaussian._LEAST_GAIN", 0)
    ready = prepared("height ~ elev", make_plots(500), knots=25, **options)
    target = target_of(ready.model, ready.parts[0])
    centre = target.start(0.7, 0.3)

    def position(rng):
        return centre + rng.normal(0, 0.25, len(centre))

    tabulated = target.tabulated(position)
    rng = np.random.default_rng(1)
    gaps = []
    for point in [position(rng) for _ in range(20)]:
        found, exact = tabulated.evaluate(point), target.evaluate(point)
        gaps.append(abs(found.log_density - exact.log_density))
        for name, values in exact.draw(np.random.default_rng(2)).items():
            np.testing.assert_allclose(found.draw(np.random.default_rng(2))[name], values, rtol=1e-3, atol=1e-3)
    assert np.median(gaps) > 0 and max(gaps) < TOLERANCE
    assert tabulated.log_density(centre + 3) == target.log_density(centre + 3)  # outside the box


def test_a_small_fit_has_no_table():
    ready = prepared("height ~ elev", make_plots(100), knots=16)
    target = target_of(ready.model, ready.parts[0])
    assert target.tabulated(lambda rng: rng.normal(size=3)) is target


BOX = np.random.default_rng(0).uniform(-1, 1, (200, 1))


def test_a_table_that_fails_its_check_does_not_serve():
    def gram(function):
        return lambda point: Gram(np.eye(3), 100 * function(point[0]), 100)

    assert GramTable.around(BOX, 100).at(np.zeros(1), gram(np.cos)).log_determinant == pytest.approx(100)
    assert GramTable.around(BOX, 100).at(np.zeros(1), gram(np.abs)) is None


def test_a_table_travels_without_its_values_and_each_process_computes_them_once():
    calls = []

    def direct(point):
        calls.append(point)
        return Gram(np.eye(50), point[0], 100)

    table = GramTable.around(BOX, 100)
    table.at(np.zeros(1), direct)
    once, sent = len(calls), pickle.dumps(table)
    for _ in range(3):
        assert pickle.loads(sent).at(np.full(1, 0.3), direct).log_determinant == pytest.approx(0.3)
    assert len(sent) < 1000 and len(calls) == 2 * once
