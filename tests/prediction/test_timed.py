"""Forecasts, changes and their totals, against the dense conditionals of known parameters."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.projector import Projector
from ppdist.prediction.kriging.separable import KnotGrid
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Pixels, Points
from ppdist.prediction.timed import sampling_predictor
from tests import oracles
from tests.making import NORTH, WEST, assert_within_sds, make_times, prepared

COUNT, PHI, RANGE = 2000, 6e-4, 9.0
SITES = np.array([WEST + 2000, NORTH - 4000]) + 300 * np.indices((5, 5)).reshape(2, -1).T


def known(values, count=COUNT, **options):
    """A model, and draws that all have these knot values, σ² = 4, τ² = 1 and an intercept of 0."""
    model = prepared("height ~ 1", make_times(), time="year", knots=4, **options).model
    stored = {
        "sigma2": 4,
        "tau2": 1,
        "phi": PHI,
        "range": 3 / PHI,
        "time_range": RANGE,
        "interaction": 0.8,
        "beta": [0.0],
    }
    stored |= {"knot_values": values} | (
        {"drift": [0.3], "beta_by_step": np.arange(5.0)[:, None]} if "evolving" in options else {}
    )
    return model, Draws.of(
        model, {name: np.repeat([each], count, axis=0).astype(float) for name, each in stored.items()}
    )


def sites_at(request, places):
    at_times = [request.sites_at(places, {"year": np.full(len(places), time)}) for time in request.times]
    return at_times[1].since(at_times[0]) if request.change else at_times[0]


def sampled(model, draws, times, quantity="mean", **options):
    request = PredictionRequest.of(model, quantity).at(times, len(times) == 2)
    predictor = sampling_predictor(request, draws, exact=True, **{"seed": 0} | options)
    found = np.empty((len(SITES), len(draws)))
    for members, sample in predictor.sample(sites_at(request, Points.numbered(SITES.T.copy()))):
        found[members] = sample.values[0]
    return found


def assert_moments(found, means, variances):
    np.testing.assert_array_less(np.abs(found.mean(axis=-1) - means), 4 * np.sqrt(variances / found.shape[-1]))
    np.testing.assert_allclose(found.var(axis=-1), variances, rtol=5 * (2 / found.shape[-1]) ** 0.5)


@pytest.mark.parametrize("times", [(2003,), (2008,), (1999,), (2001, 2004), (2004, 2007), (2009, 2007), (1999, 2007)])
def test_a_dynamic_model_at_and_between_steps(times):
    values = np.random.default_rng(0).normal(0, 2, (5, 4))
    model, draws = known(values, dynamic=True, evolving="Intercept")
    cross = np.exp(-PHI * cdist(SITES, model.knots.T))
    weights = np.linalg.solve(np.exp(-PHI * cdist(model.knots.T, model.knots.T)), cross.T).T
    captured = (weights * cross).sum(axis=1)
    steps = np.subtract(times, 2001)
    signs = np.array([-1, 1])[-len(times) :]
    ends = np.clip(steps, 0, 4)
    among = 0.05 ** (np.abs(steps[:, None] - steps) / RANGE)
    kept = 0.05 ** (np.abs(steps - ends) / RANGE)
    same_side = np.outer(steps - ends, steps - ends) > 0
    means = signs @ (kept[:, None] * values[ends] @ weights.T + ends[:, None])
    unknown = (among - np.outer(kept, kept)) * same_side
    walked = np.minimum.outer(*[np.abs(steps - ends)] * 2) * same_side
    variances = (
        4 * captured * (signs @ unknown @ signs)
        + 4 * (1 - captured) * (signs @ among @ signs)
        + 0.3 * signs @ walked @ signs
    )
    assert_moments(sampled(model, draws, times), means, variances)
    assert_moments(sampled(model, draws, times, "observation"), means, variances + len(times))


@pytest.mark.parametrize(
    ("in_time", "times"),
    [
        ("separable", (2003.5,)),
        ("separable", (2002, 2007)),
        ("separable", (1999, 2004)),
        ("gneiting", (2004, 2006)),
        ("gneiting", (2003.5,)),
    ],
)
def test_sites_and_their_total_over_space_and_time_have_the_parent_process_variance(in_time, times):
    values = np.random.default_rng(0).normal(0, 1, 12)
    model, draws = known(values, 400, time_kernel=in_time, time_knots=3)
    points = np.vstack([np.column_stack([SITES, np.full(25, time)]) for time in times])
    knots = model.knot_points.T
    among, cross, star = (
        4 * oracles.over_time(in_time, *pair, PHI, RANGE, 0.8)
        for pair in ((points, points), (points, knots), (knots, knots))
    )
    weights = np.repeat([-1, 1][-len(times) :], 25) / 25
    gain = np.linalg.solve(star, cross.T).T
    each = np.hstack([-np.eye(25), np.eye(25)])[:, -len(points) :]
    assert_moments(
        sampled(model, draws, times), each @ gain @ values, np.diag(each @ (among - gain @ cross.T) @ each.T)
    )
    jointly = {"simulate": lambda submodel: Simulation(300.0)}
    found = np.hstack([sampled(model, draws, times, seed=seed, **jointly).mean(axis=0) for seed in range(3)])
    assert_moments(found, weights @ gain @ values, weights @ (among - gain @ cross.T) @ weights)


@pytest.mark.parametrize("times", [(2003.5,), (2002, 2030)])
def test_shortcuts_over_space_and_time(times):
    rng = np.random.default_rng(0)
    model, draws = known(rng.normal(0, 2, 12), 80, time_kernel="gneiting", time_knots=3)
    draws.processes[0].kernel[:] += rng.uniform(-0.2, 0.2, (80, 3))
    draws.processes[0].knot_values[:] += rng.normal(0, 0.3, (80, 12))
    request = PredictionRequest.of(model, "mean").at(times, len(times) == 2)
    (rows, columns) = np.indices((140, 60)).reshape(2, -1)

    def locate(rows, columns):
        return np.array([WEST + 1000 + 20 * columns, NORTH - 1000 - 20 * rows], float)

    tuned, exact = (
        sampling_predictor(request, draws, seed=0, exact=flag).predict(sites_at(request, Pixels(rows, columns, locate)))
        for flag in (False, True)
    )
    assert_within_sds(tuned, exact, 0.01)


@pytest.mark.parametrize("times", [np.full(25, 2003.5), np.linspace(1999, 2007, 25)], ids=["one time", "many"])
def test_a_separable_kernel_on_repeated_knots_gives_the_dense_projection(times):
    model, draws = known(np.random.default_rng(0).normal(size=16), count=2)
    assert KnotGrid.of(model) is not None
    knots = model.knot_points.T
    points = np.column_stack([SITES, times])
    cross, among = (oracles.over_time("separable", knots, each, PHI, RANGE) for each in (points, knots))
    weights = np.linalg.solve(among, cross)
    means = np.empty((2, 25))
    (shares,) = Projector(model, draws.processes[0]).project(points.T, means)
    np.testing.assert_allclose(means, draws.processes[0].knot_values @ weights, atol=1e-8)
    np.testing.assert_allclose(shares, 1 - (weights * cross).sum(axis=0), atol=1e-8)
    assert KnotGrid.of(replace(model, knots=model.knots[:, 1:], knot_times=model.knot_times[1:])) is None
