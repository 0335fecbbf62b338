import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppdist
from tests.making import CRS, command, make_counts, make_outcomes, make_plots, make_survey

QUICK = {"method": "laplace", "chains": 1, "draws": 400, "crs": CRS}


def test_a_linear_model_has_the_effects_of_least_squares(client):
    rng = np.random.default_rng(0)
    plots = make_plots(800)[["x", "y", "elev", "soil"]].assign(noise=rng.normal(size=800))
    plots["height"] = 0.02 * plots["elev"] + 2 * (plots["soil"] == 2) + rng.normal(0, 1, 800)
    model = ppdist.Model("height ~ noise + C(soil) + elev", process="none")
    found = ppdist.effects(ppdist.fit(model, plots, client=client, **QUICK))
    design = np.column_stack([pd.get_dummies(plots["soil"]), plots[["elev", "noise"]]]).astype(float)
    beta = np.linalg.lstsq(design, plots["height"])[0]
    residuals = plots["height"] - design @ beta

    assert found.importance["covariate"].tolist() == ["elev", "soil", "noise"]
    expected = np.std([beta[3] * design[:, 3], design[:, :3] @ beta[:3]], axis=1) / plots["height"].std()
    np.testing.assert_allclose(found.importance["importance"][:2], expected, rtol=0.05)
    line = found.curves.query("covariate == 'elev'")
    np.testing.assert_allclose(
        line["mean"], plots["height"].mean() + beta[3] * (line["value"] - plots["elev"].mean()), atol=0.03
    )
    leverages = 1 + ((line["value"] - plots["elev"].mean()) / plots["elev"].std()) ** 2
    np.testing.assert_allclose(line["sd"], residuals.std() * np.sqrt(leverages / 800), rtol=0.15)
    levels = found.curves.query("covariate == 'soil'")
    assert levels["level"].tolist() == [*"123"] and levels["plots"].tolist() == design[:, :3].sum(axis=0).tolist()
    np.testing.assert_allclose(levels["mean"], beta[:3] + design[:, 3:].mean(axis=0) @ beta[3:], atol=0.02)
    unexplained = residuals.var() / plots["height"].var()
    np.testing.assert_allclose(found.variance["share"], [1 - unexplained, unexplained], atol=0.01)


def test_a_two_part_curve_is_on_the_scale_of_the_response(client):
    rng = np.random.default_rng(1)
    plots = make_plots(1200)[["x", "y"]].assign(a=rng.uniform(-2, 2, 1200), b=rng.normal(size=1200))
    amounts = np.exp(2 + np.sin(1.5 * plots["a"]) + 0.3 * plots["b"] + rng.normal(0, 0.5, 1200))
    plots["biomass"] = amounts * (rng.random(1200) < expit(plots["a"] + 0.5))
    model = ppdist.Model("log(biomass) ~ s(a) + b", zeros=True, process="none")
    found = ppdist.effects(ppdist.fit(model, plots, client=client, **QUICK))
    curve = found.curves.query("covariate == 'a'")
    truth = expit(curve["value"] + 0.5) * np.exp(2.125 + np.sin(1.5 * curve["value"])) * np.exp(0.3 * plots["b"]).mean()
    assert (abs(curve["mean"] - truth) < 3 * curve["sd"]).all() and (curve["sd"] / truth).median() < 0.15
    assert found.variance.groupby("part")["share"].sum().to_dict() == pytest.approx({"presence": 1, "positive": 1})


def test_the_process_and_the_groups_have_their_shares(client):
    rng = np.random.default_rng(2)
    plots = make_plots(500)[["x", "y"]].assign(a=rng.normal(size=500), crew=rng.integers(20, size=500))
    summands = [plots["a"], rng.normal(size=20)[plots["crew"]], 2.5 * np.sin(plots["x"] / 900), rng.normal(size=500)]
    model = ppdist.Model("height ~ a + (1 | crew)", knots=36, kernel="matern", smoothness=2.5)
    found = ppdist.effects(ppdist.fit(model, plots.assign(height=sum(summands)), client=client, **QUICK)).variance
    assert found["source"].tolist() == ["covariates", "groups", "process", "noise"]
    np.testing.assert_allclose(found["share"], np.var(summands, axis=1) / np.var(summands, axis=1).sum(), atol=0.06)


def test_behind_a_link_the_covariates_have_the_share_that_they_explain_of_the_response(client):
    """A small patch holds most stems. On the scale of the link, the covariate would seem to matter far more."""
    rng = np.random.default_rng(3)
    plots = make_plots(600)[["x", "y"]].assign(a=rng.uniform(-2, 2, 600))
    distances = np.hypot(plots["x"] - plots["x"].mean(), plots["y"] - plots["y"].mean())
    plots["stems"] = rng.poisson(np.exp(0.8 * plots["a"] + 3.5 * np.exp(-np.square(distances / 1000))))
    model = ppdist.Model("stems ~ a", family="poisson", knots=49, kernel="matern", smoothness=2.5)
    shares = ppdist.effects(ppdist.fit(model, plots, client=client, **QUICK)).variance.set_index("source")["share"]
    assert shares["covariates"] == pytest.approx(plots["stems"].corr(np.exp(0.8 * plots["a"])) ** 2, abs=0.01)
    assert shares.sum() == pytest.approx(1) and shares["process"] > 0.7


def test_by_gives_a_curve_for_each_level(client):
    plots = make_survey(200).assign(
        height=lambda own: own["elev"] * np.where(own["crew"] == "east", 3, -1) + own["error"]
    )
    posterior = ppdist.fit(ppdist.Model("height ~ elev * crew", process="none"), plots, client=client, **QUICK)
    curves = ppdist.effects(posterior, by="crew").curves
    slopes = {group: np.polyfit(rows["value"], rows["mean"], 1)[0] for group, rows in curves.groupby("group")}
    assert slopes == pytest.approx({"east": 3, "north": -1, "south": -1}, abs=0.15)
    with pytest.raises(ppdist.InputError, match="a category among the covariates.*'crew'"):
        ppdist.effects(posterior, by="elev")


def test_counts_are_for_one_unit_classes_sum_to_one_and_outcomes_keep_their_own_covariates(client):
    def curves(formula, plots, **options):
        model = ppdist.Model(formula, process="none", **options)
        return ppdist.effects(ppdist.fit(model, plots, client=client, **QUICK)).curves

    plots = make_counts(200)
    rates = curves("stems ~ elev", plots.assign(area=100 * plots["area"]), family="poisson", exposure="area")
    average = np.average(rates["mean"], weights=rates["plots"])
    assert average == pytest.approx(plots["stems"].sum() / plots["area"].sum() / 100, rel=0.1)
    np.testing.assert_allclose(curves("kind ~ elev", plots, family="multinomial").groupby("value")["mean"].sum(), 1)
    assert curves(["height ~ elev", "girth ~ 1"], make_outcomes())["outcome"].unique().tolist() == ["height"]


def test_the_command_and_a_job_write_the_same_files(tmp_path):
    make_survey().replace({"crew": {"east": "=1+1"}}).to_csv(tmp_path / "plots.csv", index=False)
    (tmp_path / "job.toml").write_text(
        '[model]\nformula = "height ~ elev + crew"\nprocess = "none"\n'
        f'[fit]\nplots = "plots.csv"\ncrs = "{CRS}"\nmethod = "laplace"\nout = "fit.zarr"\n'
        '[effects]\nout = "job.csv"\nplot = "job.svg"\n'
    )
    assert "Effects:" in command("run", tmp_path / "job.toml") and "Effects:" in command("run", tmp_path / "job.toml")
    printed = command("effects", tmp_path / "fit.zarr", "--out", tmp_path / "own.csv", "--plot", tmp_path / "own.png")
    assert "Importance" in printed and (tmp_path / "own.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "own.csv").read_text() == (tmp_path / "job.csv").read_text()
    table = pd.read_csv(tmp_path / "own.csv")
    assert table["kind"].unique().tolist() == ["curve", "importance", "variance"] and "'=1+1" in table["level"].tolist()
    assert "already exists" in command("effects", tmp_path / "fit.zarr", "--plot", tmp_path / "own.png", code=2)
