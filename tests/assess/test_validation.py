import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.assess import validation
from ppdist.io.posterior import stored_fit
from ppdist.jobs.scoring import folds, scores
from tests.making import CRS, command, make_counts, make_plots, prepared


def averaged(forecast):
    return {name: score.value for name, score in scores.averaged(forecast).items()}


def test_scores_of_draws_by_hand():
    found = scores.of_draws(np.array([[4.0, 1, 2, 1], [0, 2, 0, 2]]), np.array([2.0, 5]), np.full(2, 0.5))
    # The first: E|X - 2| = 1 and E|X - X'| = 20/16. The second: 4 and 1, and 5 is 3 above its interval of [0, 2].
    assert found["crps"].tolist() == [0.375, 3.5] and found["pit"].tolist() == [0.6, 0.9]
    expected = {"rmse": 8**0.5, "mae": 2, "bias": -2, "crps": 1.9375, "interval_score": (3 + 2 + 40 * 3) / 2}
    expected |= {"coverage": 0.5, "r2": 1 - 8 / 2.25, "relative_rmse": 8**0.5 / 3.5}
    assert averaged(found) == pytest.approx(expected)


def test_scores_of_classes_by_hand():
    found = scores.of_probabilities(np.array([[0.6, 0.3, 0.1], [0.5, 0.25, 0.25]]), np.array([0, 2]), [*"abc"])
    expected = {
        "zero_one": 0.5,
        "quadratic": ((1.2 - 0.46 - 1) + (0.5 - 0.375 - 1)) / 2,
        "spherical": (0.6 / 0.46**0.5 + 0.25 / 0.375**0.5) / 2,
        "log_score": np.log(0.6 * 0.25) / 2,
    }
    assert averaged(found) == pytest.approx(expected)


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=9), st.floats(-100, 100))
def test_crps_is_its_double_sum(draws, observed):
    draws = np.sort(draws)
    expected = np.abs(draws - observed).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert scores.crps(draws[None], np.array([observed]))[0] == pytest.approx(expected, abs=1e-9)


def test_folds_keep_places_and_blocks_together():
    ready = prepared("height ~ 1", pd.concat([make_plots(), make_plots()]), knots=2)
    random, blocks = (folds.dealt(folds.groups_of(ready.model, ready.sites, size), 4, 0) for size in (None, 1500.0))
    assert np.bincount(random).tolist() == [60] * 4 and (random[:120] == random[120:]).all()
    cells = np.floor((ready.sites.T - ready.sites.min(axis=1)) / 1500) @ [1, 10]
    assert pd.Series(blocks).groupby(cells).nunique().max() == 1 and np.bincount(blocks).min() > 30
    with pytest.raises(ppdist.InputError, match="1 blocks, too few"):
        folds.require_groups(folds.groups_of(ready.model, ready.sites, 1e5), 4, "blocks")


def test_a_holdout_is_scored_as_predict_and_least_squares_would(posterior, plots, client, tmp_path):
    held = make_plots(40, seed=3).assign(name="=A1")
    held.to_csv(tmp_path / "held.csv", index=False)
    printed = json.loads(
        command("validate", posterior.store, tmp_path / "held.csv", "--json", "--out", tmp_path / "out.csv")
    )
    found = pd.DataFrame(printed["scores"]).set_index("method")
    assert found.index.tolist() == ["model", "non-spatial", "kNN, covariates", "kNN, location", "forest"]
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


def test_standard_errors_are_those_of_the_jackknife():
    rng = np.random.default_rng(0)
    centres = rng.gamma(9, 1, 300)
    found = scores.of_draws(rng.normal(centres[:, None], 1, (300, 40)), rng.normal(centres, 1.3), rng.random(300))
    left_out = pd.DataFrame([averaged(found.drop(row)) for row in found.index])
    errors = {name: np.linalg.norm(score.influences) for name, score in scores.averaged(found).items()}
    assert errors == pytest.approx((left_out.std() * 299**0.5).to_dict(), rel=0.03)


def quick_fit(formula, plots, client, **options):
    model = ppdist.Model(formula, process="none")
    return ppdist.fit(model, plots, crs=CRS, method="laplace", chains=1, draws=50, client=client, **options)


def test_subplots_leak_unless_their_clusters_stay_whole(client):
    rng = np.random.default_rng(0)
    plots = make_plots(50).assign(height=rng.normal(0, 3, 50)).loc[np.repeat(range(50), 4)].reset_index(names="site")
    plots[["x", "y", "height"]] += rng.normal(0, [20, 20, 0.5], (200, 3))
    options = {"folds": 3, "draws": 50, "client": client}
    unaware = quick_fit("height ~ 1", plots, client)
    leaky = ppdist.validate(unaware, **options)
    named = ppdist.validate(unaware, plots, cluster="site", **options)
    stored = ppdist.validate(quick_fit("height ~ 1", plots, client, cluster="site"), **options)
    assert leaky.scores.at[("height", "kNN, location"), "r2"] > 0.5 > 0 > named.scores["r2"].max()
    assert (stored.predictions.groupby("site")["fold"].nunique() == 1).all() and "'site' kept whole" in stored.design
    pd.testing.assert_frame_equal(named.scores, stored.scores)
    by_site = stored.predictions.groupby("site")["crps"].mean()
    assert stored.scores.at[("height", "model"), "crps_se"] == pytest.approx(by_site.sem())
    gaps = stored.scores.loc[("height", "model"), "crps"] - stored.scores["crps"].iloc[1:]
    np.testing.assert_allclose(stored.differences["crps"], gaps)


def test_folds_come_from_a_column_of_the_fitted_file(plots, client, tmp_path):
    plots = plots.assign(crew=np.resize(["a", "b", "b"], 120), elev=plots["elev"].where(plots.index != 7))
    plots.to_csv(tmp_path / "plots.csv", index=False)
    with pytest.warns(ppdist.InputWarning, match="dropped 1"):
        posterior = quick_fit("height ~ elev", tmp_path / "plots.csv", client, store=tmp_path / "fit.zarr")
    printed = command("validate", posterior.store, "--folds", "crew", "--draws", 20, "--out", tmp_path / "out.csv")
    assert "the 2 folds of the column 'crew'" in printed and "its SE" in printed
    assert pd.read_csv(tmp_path / "out.csv")["fold"].tolist() == plots["crew"].drop(7).tolist()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.zarr", "out.csv", "plots.csv"]
    shuffled = ppdist.validate(posterior, plots[::-1], folds="crew", draws=20, client=client)
    assert shuffled.predictions["fold"].tolist() == plots["crew"].drop(7).tolist()
    with pytest.raises(ppdist.InputError, match="lacks 119 of the fit's plots"):
        ppdist.validate(posterior, plots.assign(height=1.0), folds="crew")
    with pytest.raises(ppdist.InputError, match="use `cluster='x'`"):
        ppdist.validate(posterior, folds="x")
    (tmp_path / "plots.csv").unlink()
    with pytest.raises(ppdist.InputError, match="has not kept the column 'crew'"):
        ppdist.validate(posterior, folds="crew")


def test_folds_match_a_map_that_is_far_from_clumped_plots(rasters, client):
    plots = make_plots(25).loc[np.repeat(range(25), 8)].reset_index(names="clump")
    plots[["x", "y"]] += np.random.default_rng(0).normal(0, 15, (200, 2))
    posterior = quick_fit("height ~ 1", plots, client)
    found = ppdist.validate(posterior, block="map", rasters=rasters[0], folds=3, draws=20, client=client)
    is_apart = found.predictions["fold"].to_numpy()[:, None] != found.predictions["fold"].to_numpy()
    distances = np.hypot(*(plots[[axis]].to_numpy() - plots[axis].to_numpy() for axis in "xy"))
    assert np.median(np.where(is_apart, distances, np.inf).min(axis=1)) > 300 and "matched to the map" in found.design


def test_the_forest_learns_a_step_that_a_line_cannot(client):
    rng = np.random.default_rng(0)
    plots = make_plots(700).assign(height=lambda own: 10 * (abs(own["elev"] - 500) < 50) + rng.normal(0, 1, 700))
    found = ppdist.validate(quick_fit("height ~ elev", plots[:500], client), plots[500:], draws=300, client=client)
    forest, model = (found.scores.loc["height", name] for name in ("forest", "model"))
    assert forest["crps"] < 0.4 * model["crps"] and forest["coverage"] > 0.9


def test_an_interrupted_validation_goes_on(plots, client, tmp_path, monkeypatch):
    posterior = quick_fit("height ~ elev", plots, client)
    options = {"folds": 4, "draws": 20, "client": client}
    expected = ppdist.validate(posterior, **options)
    real, calls = validation.fit_in_task, []

    def stopping(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise RuntimeError("stopped")
        return real(*arguments)

    monkeypatch.setattr(validation, "fit_in_task", stopping)
    with pytest.raises(RuntimeError, match="stopped"):
        ppdist.validate(posterior, store=tmp_path / "work.zarr", **options)
    assert "An incomplete validation" in command("status", tmp_path / "work.zarr")
    resumed = ppdist.validate(posterior, store=tmp_path / "work.zarr", **options)
    assert len(calls) <= 6 and not (tmp_path / "work.zarr").exists()
    pd.testing.assert_frame_equal(resumed.scores, expected.scores)
