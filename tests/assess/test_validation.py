import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.assess import folds
from ppdist.io.posterior import stored_fit
from ppdist.jobs.scoring import scores
from tests.making import command, make_counts, make_plots, prepared


def test_scores_of_draws_by_hand():
    found = scores.of_draws(np.array([[4.0, 1, 2, 1], [0, 2, 0, 2]]), np.array([2.0, 5]), np.full(2, 0.5))
    # The first: E|X - 2| = 1 and E|X - X'| = 20/16. The second: 4 and 1, and 5 is 3 above its interval of [0, 2].
    assert found["crps"].tolist() == [0.375, 3.5] and found["pit"].tolist() == [0.6, 0.9]
    expected = {"rmse": 8**0.5, "mae": 2, "bias": -2, "crps": 1.9375, "interval_score": (3 + 2 + 40 * 3) / 2}
    assert scores.averaged(found) == pytest.approx(expected | {"coverage": 0.5})


def test_scores_of_classes_by_hand():
    found = scores.of_probabilities(np.array([[0.6, 0.3, 0.1], [0.5, 0.25, 0.25]]), np.array([0, 2]), [*"abc"])
    expected = {
        "zero_one": 0.5,
        "quadratic": ((1.2 - 0.46 - 1) + (0.5 - 0.375 - 1)) / 2,
        "spherical": (0.6 / 0.46**0.5 + 0.25 / 0.375**0.5) / 2,
        "log_score": np.log(0.6 * 0.25) / 2,
    }
    assert scores.averaged(found) == pytest.approx(expected)


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=9), st.floats(-100, 100))
def test_crps_is_its_double_sum(draws, observed):
    draws = np.sort(draws)
    expected = np.abs(draws - observed).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert scores.crps(draws[None], np.array([observed]))[0] == pytest.approx(expected, abs=1e-9)


def test_folds_keep_places_and_blocks_together():
    ready = prepared("height ~ 1", pd.concat([make_plots(), make_plots()]), knots=2)
    random, blocks = (folds.assign(ready.model, ready.sites, 4, size, 0) for size in (None, 1500.0))
    assert np.bincount(random).tolist() == [60] * 4 and (random[:120] == random[120:]).all()
    cells = np.floor((ready.sites.T - ready.sites.min(axis=1)) / 1500) @ [1, 10]
    assert pd.Series(blocks).groupby(cells).nunique().max() == 1 and np.bincount(blocks).min() > 30
    with pytest.raises(ppdist.InputError, match="1 blocks, too few"):
        folds.assign(ready.model, ready.sites, 4, 1e5, 0)


def test_a_holdout_is_scored_as_predict_and_least_squares_would(posterior, plots, client, tmp_path):
    held = make_plots(40, seed=3).assign(name="=A1")
    held.to_csv(tmp_path / "held.csv", index=False)
    printed = json.loads(
        command("validate", posterior.store, tmp_path / "held.csv", "--json", "--out", tmp_path / "out.csv")
    )
    found = pd.DataFrame(printed["scores"]).set_index("method")
    assert found.index.tolist() == ["model", "non-spatial", "kNN, covariates", "kNN, location"]
    errors = ppdist.predict(posterior, held)["mean"] - held["height"]
    assert found.at["model", "rmse"] == pytest.approx(float(np.sqrt(np.mean(errors**2))), rel=0.005)  # by draws
    design, new = (
        np.column_stack([pd.get_dummies(each["soil"]), each["elev"]]).astype(float) for each in (plots, held)
    )
    errors = new @ np.linalg.lstsq(design, plots["height"])[0] - held["height"]
    assert found.at["non-spatial", "mae"] == pytest.approx(errors.abs().mean(), abs=0.02)
    order = np.argsort(np.hypot(*(held[[axis]].to_numpy() - plots[axis].to_numpy() for axis in "xy")), axis=1)
    means = np.cumsum(plots["height"].to_numpy()[order], axis=1) / np.arange(1, 121)
    assert np.abs((means - held[["height"]].to_numpy()).mean(axis=0) - found.at["kNN, location", "bias"]).min() < 1e-9
    assert pd.read_csv(tmp_path / "out.csv")["name"].tolist() == ["'=A1"] * 40
    with pytest.warns(ppdist.InputWarning, match="places that the fit has seen"):
        ppdist.validate(posterior, plots[:10], draws=10, client=client)


def test_a_fold_is_predicted_by_a_fit_of_the_other_plots(posterior, plots, client):
    found = ppdist.validate(posterior, folds=2, block=1500, method="laplace", client=client)
    table = found.predictions
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=stored_fit(posterior).model.knots.T)
    np.testing.assert_array_equal(table["observed"], plots["height"])
    again = ppdist.fit(model, plots[table["fold"] == 2], method="laplace", chains=1, client=client)
    np.testing.assert_allclose(
        table.query("fold == 1")["mean"], ppdist.predict(again, plots[table["fold"] == 1])["mean"], atol=0.2
    )
    assert (found.scores["plots"] == 120).all() and found.confusion is None


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("kind ~ elev", {"family": "multinomial"}),
        (["present ~ elev", "alive ~ 1"], {"family": "binomial"}),
        ("dead ~ elev", {"family": "binomial", "trials": "trees"}),
        ("stems ~ elev", {"family": "poisson", "exposure": "area"}),
    ],
)
def test_every_family_is_scored_on_its_own_scale(formula, options, client):
    plots = make_counts(240).assign(alive=lambda table: 1 * (table["dead"] == 0))
    model = ppdist.Model(formula, process="none", **options)
    posterior = ppdist.fit(model, plots[:160], method="laplace", chains=1, draws=300, client=client)
    found = ppdist.validate(posterior, plots[160:], draws=300, client=client)
    outcome = found.scores.index[0][0]
    table = found.scores.loc[outcome]
    own = found.predictions.query("outcome == @outcome")
    mean = ppdist.predict(posterior, plots[160:], draws=300, quantity="count" if outcome == "dead" else None)["mean"]
    if found.confusion is None:
        np.testing.assert_allclose(own["mean"], mean, rtol=0.1)
        with pytest.raises(ppdist.InputError, match="row 160.*cannot be negative"):
            ppdist.validate(posterior, plots[160:].assign(**{outcome: -1}), client=client)
        assert table["crps"].max() < 1.5 * table.at["model", "crps"]
        return
    np.testing.assert_allclose(
        own["p[oak]" if outcome == "kind" else "p[1]"], mean[:, int(outcome == "kind")], atol=0.01
    )
    counts = found.confusion.loc[outcome]
    assert counts.sum(axis=1).tolist() == plots[160:][outcome].value_counts().sort_index().tolist()
    assert np.trace(counts) / 80 == pytest.approx(table.at["model", "zero_one"]) and table["log_score"].min() > -1.5
