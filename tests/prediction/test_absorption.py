"""Totals that allow for what the estimate has absorbed, against the dense error of that estimate.

The draws are exact ones of the modified process at known parameters, and the truth is its parent process. The mean of a
block of sites must then vary over the draws as much as its estimate errs.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Points
from ppdist.prediction.timed import sampling_predictor
from tests import oracles
from tests.making import NORTH, SIDE, WEST, prepared

DRAWS, SEEDS = 400, 4
SD_TOLERANCE = 4 / (2 * DRAWS * SEEDS) ** 0.5  # four standard errors of an SD
SIGMA2, TAU2, PHI, TIME_RANGE, INTERACTION = 4.0, 0.1, 1e-3, 12.0, 0.8
PARAMETERS = {
    "sigma2": SIGMA2,
    "tau2": TAU2,
    "phi": PHI,
    "range": 3 / PHI,
    "time_range": TIME_RANGE,
    "interaction": INTERACTION,
}
FLAT = 1e4  # the prior variance of a coefficient, which is all but flat
CORNER = np.array([WEST, NORTH - SIDE])
BLOCK = CORNER + SIDE / 14 * (np.indices((14, 14)).reshape(2, -1).T + 0.5)  # covers the plots' whole square
ELEVATION = 6.0  # of the block, which is an SD above the plots' mean
YEARS = 2001.0 + np.arange(4)


@pytest.fixture(autouse=True)
def _without_matching(monkeypatch):
    """The parameters are the true ones, so neither the simulated variance nor a forecast's range needs correcting."""
    monkeypatch.setattr("ppdist.prediction.simulation.forecast.KnotSeries.last_before", lambda *_: None)
    monkeypatch.setattr("ppdist.prediction.predictor.match_moments", lambda *_: None)


@dataclass
class Oracle:
    """A linear model y = H θ + r + e, with the target a'θ + the mean of r over the block."""

    design: np.ndarray  # H
    prior: np.ndarray  # the covariance of θ
    residual: np.ndarray  # the covariance of r, at the plots and then at the block's sites
    target: np.ndarray  # a
    weights: np.ndarray  # of the block's sites
    same_plot: np.ndarray | None = None  # flags the pairs of rows that are outcomes at one plot

    def __post_init__(self):
        count = len(self.design)
        noise = self.residual[:count, :count] * (np.eye(count) if self.same_plot is None else self.same_plot)
        weighted = np.linalg.solve(noise + TAU2 * np.eye(count), self.design).T
        self.covariance = np.linalg.inv(weighted @ self.design + np.linalg.inv(self.prior))
        self.gain = self.covariance @ weighted

    def draw(self, y, rng, count=DRAWS):
        return self.gain @ y + rng.standard_normal((count, len(self.prior))) @ np.linalg.cholesky(self.covariance).T

    @property
    def estimator(self):
        return self.target @ self.gain

    @property
    def error_sd(self):
        of_effects = self.target - self.estimator @ self.design
        of_residual = np.append(-self.estimator, self.weights)
        of_nugget = TAU2 * self.estimator @ self.estimator
        return np.sqrt(of_effects @ self.prior @ of_effects + of_residual @ self.residual @ of_residual + of_nugget)


def plots_at(times, count, *, permanent=False):
    rng = np.random.default_rng(0)
    places = CORNER + SIDE * rng.random((len(times) * count, 2))
    if permanent:
        places = np.tile(places[:count], (len(times), 1))
    columns = {"year": np.repeat(times, count), "height": rng.normal(size=len(places))}
    columns["elev"] = rng.normal(ELEVATION - 1, 1, len(places))
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], **columns})


def points_and_weights(plots, times):
    """The (n, 3) plots followed by the block at each time, and the weights of the block's mean or of its change."""
    at_times = [np.column_stack([BLOCK, np.full(len(BLOCK), time)]) for time in times]
    weights = np.repeat([-1, 1][-len(times) :], len(BLOCK)) / len(BLOCK)
    return np.vstack([plots[["x", "y", "year"]], *at_times]), weights


def draws_of(model, stored, parameters=PARAMETERS):
    return Draws.of(model, {name: np.repeat([value], DRAWS, axis=0) for name, value in parameters.items()} | stored)


def block_means(model, draw, columns, times=(), sites=BLOCK):
    """The (labels, draws) joint draws of the block's mean, from the posterior draws that `draw(rng)` gives."""
    request = PredictionRequest.of(model, "mean")
    places = Points.numbered(sites.T.copy())
    if times:
        request = request.at(times, len(times) == 2)
        elevations = {"elev": np.full(len(places), ELEVATION)}
        at_times = [request.sites_at(places, elevations | {"year": np.full(len(places), time)}) for time in times]
        block = at_times[1].since(at_times[0]) if request.change else at_times[0]
    else:
        block = request.sites_at(places, {})
    means = []
    for seed in range(SEEDS):
        draws = draw(np.random.default_rng(seed))
        simulation = Simulation(100.0, columns)
        predictor = sampling_predictor(request, draws, seed=seed, exact=True, simulate=lambda _, own=simulation: own)
        means.append(sum(sample.values.sum(axis=1) for _, sample in predictor.sample(block)) / len(sites))
    return np.hstack(means)


def assert_follows(found, mean, sd):
    assert found.std() == pytest.approx(sd, rel=SD_TOLERANCE)
    assert found.mean() == pytest.approx(mean, abs=4 * sd / found.size**0.5)


def space_time_case(plots, times, in_time="separable", **options):
    ready = prepared("height ~ 1", plots, time="year", time_kernel=in_time, **{"knots": 9} | options)
    points, weights = points_and_weights(plots, times)
    knots = ready.model.knot_points.T
    among, cross, star = (
        SIGMA2 * oracles.over_time(in_time, *pair, PHI, TIME_RANGE, INTERACTION)
        for pair in ((points, points), (points, knots), (knots, knots))
    )
    kriging = np.linalg.solve(star, cross.T).T
    at_plots, at_block = np.split(np.column_stack([kriging, np.ones(len(points))]), [len(plots)])
    oracle = Oracle(at_plots, block_diag(star, FLAT), among - kriging @ cross.T, weights @ at_block, weights)

    def draw(rng):
        effects = oracle.draw(plots["height"].to_numpy(), rng)
        return draws_of(ready.model, {"knot_values": effects[:, :-1], "beta": effects[:, -1:]})

    return ready, oracle, draw


SCATTERED = plots_at(np.linspace(2001, 2004, 40), 1)[["x", "y", "year"]].assign(x=lambda own: own["x"].to_numpy()[::-1])
SPACE_TIME = {
    "one time": (plots_at(YEARS, 150), (2002.0,), {}),
    "a change": (plots_at(YEARS, 150), (2001.0, 2004.0), {}),
    "a change at permanent plots": (plots_at(YEARS, 150, permanent=True), (2002.0, 2003.0), {}),
    "a change from a forecast": (plots_at(YEARS, 150), (2005.0, 2003.0), {}),
    "between the knots' times": (plots_at(YEARS, 150), (2002.0,), {"time_knots": 2}),
    "a time for each plot": (plots_at(np.linspace(2001, 2004, 600), 1), (2002.5,), {"time_knots": 4}),
    "a time for each knot": (plots_at(YEARS, 150), (2002.0,), {"knots": SCATTERED}),
}


@pytest.mark.parametrize(("plots", "times", "options"), SPACE_TIME.values(), ids=SPACE_TIME)
def test_a_space_time_total_has_the_error_of_its_estimate(plots, times, options):
    ready, oracle, draw = space_time_case(plots, times, **options)
    found = block_means(ready.model, draw, ready.columns, times)
    assert_follows(found, oracle.estimator @ plots["height"], oracle.error_sd)


@pytest.mark.parametrize("times", [(2002.0,), (2002.0, 2004.0)])
def test_with_gneitings_kernel_a_total_is_at_most_a_tenth_too_wide(times):
    """The surfaces are simulated without the kernel's interaction, and so are not quite its parent process."""
    ready, oracle, draw = space_time_case(plots_at(YEARS, 150), times, "gneiting")
    ratio = block_means(ready.model, draw, ready.columns, times).std() / oracle.error_sd
    assert 1 - SD_TOLERANCE < ratio < 1.1 + SD_TOLERANCE


DRIFT = 0.3
MANY_YEARS = 2001 + np.arange(40.0)
DYNAMIC = {
    "one step": (plots_at(YEARS, 150), (2002.0,), False, TIME_RANGE),
    "a change": (plots_at(YEARS, 150), (2001.0, 2004.0), False, TIME_RANGE),
    "a change of an evolving level": (plots_at(YEARS, 150, permanent=True), (2003.0, 2002.0), True, TIME_RANGE),
    "an empty step": (plots_at(YEARS[[0, 1, 3]], 150), (2003.0,), False, 300.0),
    "a forecast": (plots_at(YEARS, 150), (2005.0,), False, 300.0),
    "a change to a forecast": (plots_at(YEARS, 150), (2002.0, 2005.0), False, 60.0),
    "more steps than anchors": (plots_at(MANY_YEARS, 15), (2020.0,), False, 1000.0),
}


@pytest.mark.parametrize(("plots", "times", "evolves", "time_range"), DYNAMIC.values(), ids=DYNAMIC)
def test_a_dynamic_total_has_the_error_of_its_estimate(plots, times, evolves, time_range):
    options = {"evolving": "Intercept"} if evolves else {}
    ready = prepared("height ~ elev", plots, time="year", dynamic=True, knots=9, **options)
    fitted = ready.model.variation.steps.count
    years = 2001 + np.arange(fitted + 2)
    points, weights = points_and_weights(plots, times)
    knots = np.column_stack([np.tile(ready.model.knots.T, (len(years), 1)), np.repeat(years, 9)])
    among, cross, star = (
        SIGMA2 * oracles.over_time("separable", *pair, PHI, time_range)
        for pair in ((points, points), (points, knots), (knots, knots))
    )
    kriging = np.linalg.solve(star, cross.T).T
    levels = 1.0 * (points[:, 2:] == years) if evolves else np.ones((len(points), 1))
    of_levels = FLAT + DRIFT * np.minimum.outer(years - 2000, years - 2000) if evolves else FLAT
    elevations = np.append(plots["elev"], np.full(len(weights), ELEVATION))
    at_plots, at_block = np.split(np.column_stack([kriging, levels, elevations]), [len(plots)])
    oracle = Oracle(at_plots, block_diag(star, of_levels, FLAT), among - kriging @ cross.T, weights @ at_block, weights)

    def draw(rng):
        values, beta = np.split(oracle.draw(plots["height"].to_numpy(), rng), [len(knots)], axis=1)
        stored = {"knot_values": values.reshape(DRAWS, -1, 9)[:, :fitted], "beta": beta[:, [0, -1]]}
        if evolves:
            by_step = np.stack([beta[:, [step, -1]] for step in range(fitted)], axis=1)
            stored |= {"beta_by_step": by_step, "drift": np.full((DRAWS, 1), DRIFT)}
        return draws_of(ready.model, stored, PARAMETERS | {"time_range": time_range})

    found = block_means(ready.model, draw, ready.columns, times)
    assert_follows(found, oracle.estimator @ plots["height"], oracle.error_sd)


def spatial_parts(sites, knots, phi=PHI):
    """The kriging weights at the sites, the knots' correlations, and the correlations of the residual."""
    cross, star = (np.exp(-phi * cdist(points, knots)) for points in (sites, knots))
    kriging = np.linalg.solve(star, cross.T).T
    return kriging, star, np.exp(-phi * cdist(sites, sites)) - kriging @ cross.T


def test_with_moving_knots_the_draws_have_the_error_of_the_average_over_the_layouts():
    plots = plots_at(YEARS[:1], 300)
    ready = prepared("height ~ 1", plots, adaptive="uniform", knots=9)
    points, weights = points_and_weights(plots, YEARS[:1])
    points[len(plots) :, :2] = sites = CORNER + SIDE / 3 + (BLOCK - CORNER) / 4
    layouts = CORNER + SIDE * np.random.default_rng(1).random((4, 9, 2))
    by_layout = []
    for knots in layouts:
        kriging, star, residual = spatial_parts(points[:, :2], knots)
        at_plots, at_block = np.split(np.column_stack([kriging, np.ones(len(points))]), [len(plots)])
        prior = block_diag(SIGMA2 * star, FLAT)
        by_layout.append(Oracle(at_plots, prior, SIGMA2 * residual, weights @ at_block, weights))

    def draw(rng):
        effects = np.vstack([oracle.draw(plots["height"].to_numpy(), rng, DRAWS // 4) for oracle in by_layout])
        stored = {"knot_values": effects[:, :-1], "beta": effects[:, -1:], "knot_draws": layouts.repeat(DRAWS // 4, 0)}
        return draws_of(ready.model, stored)

    estimator = np.mean([oracle.estimator for oracle in by_layout], axis=0)
    errors = np.append(-estimator, weights)
    variance = (
        errors @ (SIGMA2 * np.exp(-PHI * cdist(points[:, :2], points[:, :2]))) @ errors + TAU2 * estimator @ estimator
    )
    assert variance**0.5 < np.mean([oracle.error_sd for oracle in by_layout])
    assert_follows(
        block_means(ready.model, draw, ready.columns, sites=sites), estimator @ plots["height"], variance**0.5
    )


@pytest.mark.parametrize("departs", [False, True], ids=["uncertain entries", "entries that vary"])
def test_with_a_local_covariance_a_total_has_the_error_of_its_estimate(departs):
    """Uncertain entries add what their own knots miss. The others are known, and differ from place to place."""
    rng = np.random.default_rng(2)
    plots = plots_at(YEARS[:1], 300).assign(girth=rng.normal(size=300))
    ready = prepared(["height ~ 1", "girth ~ 1"], plots, local_covariance=True, knots=9)
    knots = ready.model.knots.T
    sites = np.vstack([plots[["x", "y"]], BLOCK])
    centre = np.array([[2.0, 0.0], [1.0, 0.5]])
    entry_values = departs * rng.normal(0, 0.5, (3, 9))
    entry_variances = np.full(3, 1e-8) if departs else np.array([0.2, 2.0, 0.2])
    kriging, star, residual = spatial_parts(sites, knots)
    entry_kriging, _, entry_residual = spatial_parts(sites, knots, PHI / 2)

    # The mean and the covariance over the sites of each entry of A, which is lognormal on the diagonal.
    means = np.zeros((2, 2, len(sites)))
    covariances = np.zeros((2, 2, len(sites), len(sites)))
    for j, k, values, variance in zip(*np.tril_indices(2), entry_values, entry_variances, strict=True):
        departure, covariance = entry_kriging @ values, variance * entry_residual
        means[j, k] = (
            centre[j, k] * np.exp(departure + covariance.diagonal() / 2) if j == k else centre[j, k] + departure
        )
        covariances[j, k] = np.outer(means[j, k], means[j, k]) * np.expm1(covariance) if j == k else covariance
    design = np.block(
        [
            [*(means[j, k, :, None] * kriging for k in range(2)), np.tile(np.eye(2)[j], (len(sites), 1))]
            for j in range(2)
        ]
    )
    missed = np.einsum("jkn,lkm,nm->jnlm", means, means, residual).reshape(2 * len(sites), -1)
    missed += block_diag(*(covariances.sum(axis=1) * residual))
    is_plot = np.tile(np.arange(len(sites)) < len(plots), 2)
    y = plots[["height", "girth"]].to_numpy().T.ravel()

    def oracle_of(outcome, missed):
        order = np.argsort(~is_plot, kind="stable")
        weights = np.repeat(np.eye(2)[outcome], len(BLOCK)) / len(BLOCK)
        prior, same_plot = block_diag(star, star, FLAT, FLAT), np.tile(np.eye(len(plots)), (2, 2))
        return Oracle(
            design[is_plot], prior, missed[np.ix_(order, order)], weights @ design[~is_plot], weights, same_plot
        )

    # What the entries' knots miss also multiplies the projection of v, whose second moments are the posterior's.
    first = oracle_of(0, missed)
    moments = first.covariance + np.outer(first.gain @ y, first.gain @ y)
    of_projections = np.array([kriging @ moments[span, span] @ kriging.T for span in (slice(9), slice(9, 18))])
    missed += block_diag(*(covariances * of_projections).sum(axis=1))
    by_outcome = [oracle_of(outcome, missed) for outcome in range(2)]

    def draw(rng):
        effects = by_outcome[0].draw(y, rng)
        stored = {"knot_values": centre @ effects[:, :18].reshape(DRAWS, 2, 9), "beta": effects[:, 18:]}
        parameters = {"K": centre @ centre.T, "tau2": [TAU2] * 2, "phi": [PHI] * 2, "range": [3 / PHI] * 2}
        parameters |= {"local_range": 2 * ready.model.kernel.range_times_phi() / PHI}
        parameters |= {"entry_values": entry_values, "local_variance": entry_variances}
        return draws_of(ready.model, stored, parameters)

    for found, oracle in zip(block_means(ready.model, draw, ready.columns), by_outcome, strict=True):
        assert_follows(found, oracle.estimator @ y, oracle.error_sd)
