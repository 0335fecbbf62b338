"""The entries of a local A(s), against dense kriging and the normal and log-normal distributions that it gives."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from ppdist import InputError
from ppdist.inference.registry import target_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from tests.making import TWO, make_outcomes, prepared
from tests.prediction.test_outcomes import SITES, RepeatedField, exactly


def distributions(model, reported):
    """Given one draw, the distribution at the sites of each entry of A(s), row by row."""
    knots = model.knots.T
    phi = -np.log(0.05) / reported["local_range"]
    cross = np.exp(-phi * cdist(knots, SITES[["x", "y"]]))
    weights = np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross)
    centre = np.linalg.cholesky(reported["K"])
    for entry, (row, column) in enumerate(zip(*np.tril_indices(len(centre)), strict=True)):
        mean = reported["entry_values"][entry] @ weights
        sd = np.sqrt(reported["local_variance"][entry] * (1 - (weights * cross).sum(axis=0)))
        if row == column:
            yield stats.lognorm(sd, scale=centre[row, row] * np.exp(mean))
        else:
            yield stats.norm(centre[row, column] + mean, sd)


def test_the_loadings_of_three_outcomes_have_the_dense_quantiles(monkeypatch):
    monkeypatch.setattr("ppdist.prediction.kriging.on_knots.DirectField", RepeatedField)
    plots = make_outcomes().assign(age=lambda own: 30 * np.sin(own["x"]))
    ready = prepared([*TWO, "age ~ 1"], plots, knots=5, local_covariance=True)
    target = target_of(ready.model, *ready.parts)
    start = target.start(0.5, 0.3)
    positions = start + np.random.default_rng(0).normal(0, 0.5, (4, len(start)))
    reports = [target.report(position) for position in positions]
    draws = Draws.of(ready.model, {name: np.array([each[name] for each in reports]) for name in reports[0]})

    request = PredictionRequest.of(ready.model, "loadings")
    labels = ("height,height", "girth,height", "girth,girth", "age,height", "age,girth", "age,age")
    assert request.description.labels == labels
    # Quantiles are compared, because the SD of a log-normal has a large Monte Carlo error.
    quantiles = exactly(request, draws)[2:].reshape(3, len(labels), len(SITES))
    levels = [
        [entry.cdf(quantiles[:, number]) for number, entry in enumerate(distributions(ready.model, reported))]
        for reported in reports
    ]
    errors = np.mean(levels, axis=0) - np.array([0.025, 0.5, 0.975])[:, None]
    assert np.abs(errors).max() < 0.005  # twice the standard error of a median among 40,000 independent draws


@pytest.mark.parametrize(("formula", "options"), [(TWO, {}), (TWO[0], {}), (TWO[0], {"varying": "Intercept,elev"})])
def test_a_model_without_a_local_covariance_has_no_loadings(formula, options):
    model = prepared(formula, make_outcomes().dropna(), knots=3, **options).model
    with pytest.raises(InputError, match=r"no loadings that vary in space.*`local_covariance=True`"):
        PredictionRequest.of(model, "loadings")
