"""The survey's own estimates beside the model's totals."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine

import ppdist
from ppdist.io.posterior import stored_fit
from ppdist.jobs.scoring.folds import dealt
from ppdist.jobs.summing import held_out_map
from tests.making import CRS, NORTH, SIDE, WEST, command, make_counts, make_survey, make_times, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::ppdist.InputWarning")

GRID = Affine(200, 0, WEST, 0, -200, NORTH)
ELEV = np.random.default_rng(5).normal(size=(30, 30))
HALVES = [shapely.box(WEST + start, NORTH - SIDE, WEST + end, NORTH) for start, end in ((0, 2500), (2500, SIDE))]
ZONES = geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=HALVES, crs=CRS)
QUICK = {"method": "laplace", "chains": 1, "draws": 400, "crs": CRS}


@pytest.fixture(scope="module")
def elev(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("design") / "elev.tif", ELEV, transform=GRID)


def mapped_elev(plots):
    return ELEV[rasterio.transform.rowcol(GRID, plots["x"], plots["y"])]


@pytest.fixture(scope="module")
def survey():
    plots = make_survey(150)
    return plots.assign(height=plots["height"] + 2 * (mapped_elev(plots) - plots["elev"]), elev=mapped_elev(plots))


@pytest.fixture(scope="module")
def linear(survey, client):
    return ppdist.fit(ppdist.Model("height ~ elev", process="none"), survey, client=client, **QUICK)


def test_direct_and_assisted_estimates_by_hand(linear, survey, elev, client):
    table = ppdist.predict_totals(linear, elev, zones=ZONES, design=True, client=client).set_index("name")
    assert table.index.tolist() == ["west", "east", "all"] and (table["design"] == "simple random sample").all()
    folds = dealt(stored_fit(linear).held_out_together, 5, ppdist.defaults.SEED)
    residuals = survey["height"].copy()
    for fold in range(5):
        line = np.polyfit(survey["elev"][folds != fold], survey["height"][folds != fold], 1)
        residuals[folds == fold] -= np.polyval(line, survey["elev"][folds == fold])
    is_west = survey["x"] < WEST + 2500
    for name, inside in {"west": is_west, "east": ~is_west, "all": is_west | True}.items():
        row, heights = table.loc[name], survey["height"][inside]
        assert row["plots"] == inside.sum()
        assert row[["direct_mean", "direct_mean_se"]].tolist() == pytest.approx([heights.mean(), heights.sem()])
        assert row["direct_total_se"] == pytest.approx(heights.sem() * row["area"])
        assert row["assisted_mean"] == pytest.approx(row["mean"] + residuals[inside].mean(), abs=0.04)
        assert row["assisted_mean_se"] == pytest.approx(residuals[inside].sem(), rel=0.02)
        assert row["relative_efficiency"] == pytest.approx((heights.sem() / row["mean_sd"]) ** 2)
    whole = ppdist.predict_totals(linear, elev, client=client)
    assert table.at["all", "total"] == pytest.approx(whole["total"].item())
    assert table.at["all", "total_sd"] == pytest.approx(whole["total_sd"].item(), rel=0.1)


def test_the_assisted_estimate_mends_a_raster_that_differs_from_the_plots(linear, tmp_path, client):
    shifted = write_raster(tmp_path / "elev.tif", ELEV + 1, transform=GRID)
    with pytest.warns(ppdist.InputWarning, match="differs from the survey's own estimate"):
        row = ppdist.predict_totals(linear, shifted, design=True, client=client).iloc[0]
    assert row["mean"] > row["direct_mean"] + 1.5 and "model and survey disagree" in row["caution"]
    assert row["assisted_mean"] == pytest.approx(row["direct_mean"], abs=2 * row["direct_mean_se"])


def test_only_plots_on_mapped_pixels_count_and_too_few_give_empty_cells(linear, survey, elev, tmp_path, client):
    codes = np.where(np.arange(30)[:, None] < 20, 7, 9) * np.ones((30, 30))
    codes[:2, :2] = 3
    zones = write_raster(tmp_path / "zones.tif", codes, transform=GRID)
    mask = shapely.box(WEST, NORTH - 5000, WEST + SIDE, NORTH)
    table = ppdist.predict_totals(linear, elev, zones=zones, mask=mask, design=True, client=client)
    own = codes[rasterio.transform.rowcol(GRID, survey["x"], survey["y"])][survey["y"] > NORTH - 5000]
    assert table["plots"].tolist() == [*((own == code).sum() for code in (3, 7, 9)), len(own)]
    assert table.loc[0, "direct_mean":"relative_efficiency"].isna().all()
    assert table.loc[1:, "direct_mean":"relative_efficiency"].notna().all(axis=None)


def test_weights_strata_and_clusters_go_from_the_fit_to_a_table_of_cells(survey, tmp_path):
    plots = survey.assign(w=survey["crew"].map({"north": 10, "south": 30, "east": 60}), site=survey.index // 2)
    plots["crew"] = plots["crew"].to_numpy()[plots["site"] * 2]
    plots[["x", "y", "height", "elev", "crew", "site", "w"]].to_csv(table := tmp_path / "plots.csv", index=False)
    design = "--sampling-weights", "w", "--strata", "crew", "--cluster", "site"
    model = "--formula", "height ~ .", "--process", "none", "--method", "laplace"
    printed = command("fit", table, *model, *design, "--crs", CRS, "--out", tmp_path / "fit.zarr")
    assert "height ~ elev\n" in printed and "sampled with weights w, strata crew, clusters site" in printed
    options = "--cells", table, "--area", "w", "--design", "--out", tmp_path / "totals.csv"
    assert "The survey's own estimates (weights w," in command("totals", tmp_path / "fit.zarr", *options)
    (row,) = pd.read_csv(tmp_path / "totals.csv").itertuples()
    assert row.direct_total == pytest.approx(plots["w"] @ plots["height"])
    sums = (plots["w"] * (plots["height"] - row.direct_mean)).groupby([plots["crew"], plots["site"]]).sum()
    by_stratum = sums.groupby("crew")
    assert row.direct_total_se == pytest.approx((by_stratum.size() @ by_stratum.var()) ** 0.5)


@pytest.mark.parametrize(
    ("formula", "options", "direct"),
    [
        ("stems ~ elev", {"family": "poisson", "exposure": "area"}, lambda own: [(own["stems"] / own["area"]).mean()]),
        ("dead ~ elev", {"family": "binomial", "trials": "trees"}, lambda own: [(own["dead"] / own["trees"]).mean()]),
        ("kind ~ elev", {"family": "multinomial"}, lambda own: own["kind"].value_counts(normalize=True).sort_index()),
        ("sqrt(stems) ~ elev", {"zeros": True}, lambda own: [own["stems"].mean()]),
    ],
)
def test_every_family_is_estimated_in_the_terms_of_its_map(formula, options, direct, elev, client):
    plots = make_counts(150).assign(elev=mapped_elev)
    posterior = ppdist.fit(ppdist.Model(formula, process="none", **options), plots, client=client, **QUICK)
    table = ppdist.predict_totals(posterior, elev, design=True, draws=100, client=client)
    np.testing.assert_allclose(table["direct_mean"], direct(plots))
    assert ((table["assisted_mean"] - table["direct_mean"]).abs() < table["direct_mean_se"]).all()
    assert not table["caution"].any()


def test_each_time_has_its_own_plots_and_a_change_pairs_the_clusters(client, monkeypatch):
    plots = make_times(40, times=(2001, 2003))
    plots = plots[plots.groupby("x")["x"].transform("size") == 2].assign(site=lambda own: own["x"].astype(str))
    model = ppdist.Model("height ~ year", time="year", knots=4)
    posterior = ppdist.fit(model, plots, cluster="site", client=client, **QUICK)
    area = {"bounds": [WEST, NORTH - SIDE, WEST + SIDE, NORTH], "resolution": 600, "draws": 50, "client": client}
    # The folds' fits would take most of a minute. The whole fit stands in for each, which leaves the direct estimates.
    monkeypatch.setattr(held_out_map, "fit_in_task", lambda *arguments: stored_fit(posterior))
    by_time = ppdist.predict_totals(posterior, design=True, **area)
    np.testing.assert_allclose(by_time["direct_mean"], plots.groupby("year")["height"].mean())
    change = ppdist.predict_totals(posterior, design=True, change=[2001, 2003], **area)
    growth = plots.pivot(index="site", columns="year", values="height").diff(axis=1)[2003]
    assert change.loc[0, ["direct_mean", "direct_mean_se"]].tolist() == pytest.approx([growth.mean(), growth.sem()])


def test_finished_folds_are_not_fitted_again(linear, elev, tmp_path, client, monkeypatch):
    real, calls = held_out_map.fit_in_task, []

    def stopping(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise RuntimeError("stopped")
        return real(*arguments)

    monkeypatch.setattr(held_out_map, "fit_in_task", stopping)
    options = {"design": True, "draws": 20, "client": client}
    with pytest.raises(RuntimeError, match="stopped"):
        ppdist.predict_totals(linear, elev, store=tmp_path / "work.zarr", **options)
    resumed = ppdist.predict_totals(linear, elev, store=tmp_path / "work.zarr", **options)
    assert len(calls) <= 8 and not (tmp_path / "work.zarr").exists()
    pd.testing.assert_frame_equal(resumed, ppdist.predict_totals(linear, elev, **options))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"area": lambda own: own["area"].where(own.index != 4, 0)}, {"sampling_weights": "area"}, "row 4.*above 0"),
        ({"crew": lambda own: own["crew"].where(own.index != 6)}, {"strata": "crew"}, "row 6: 'crew' is empty"),
        ({}, {"cluster": "stand"}, "no column 'stand'"),
        ({}, {"sampling_weights": [1, 2]}, "must be the name of a column"),
    ],
)
def test_a_faulty_design_is_refused_before_the_fit(survey, change, options, message):
    with pytest.raises(ppdist.InputError, match=message):
        ppdist.fit(ppdist.Model("height ~ elev"), survey.assign(**change), **options)


def test_what_the_plots_cannot_estimate_is_refused(posterior, rasters, survey, elev, client):
    with pytest.raises(ppdist.InputError, match="estimates what the plots measured"):
        ppdist.predict_totals(posterior, rasters, quantity="effect", design=True, client=client)
    model = ppdist.Model("height ~ elev", process="none")
    secret = ppdist.fit(model, survey, confidential=True, client=client, **QUICK)
    with pytest.raises(ppdist.InputError, match="keeps none"):
        ppdist.predict_totals(secret, elev, design=True, client=client)
    assert "inapplicable_share" not in ppdist.predict_totals(secret, elev, client=client)


def test_a_covariate_that_the_map_holds_constant_chooses_the_plots(survey, elev, client):
    plots = survey.assign(year=2003 + 4 * (survey.index % 2), height=survey["height"] + 10 * (survey.index % 2))
    posterior = ppdist.fit(
        ppdist.Model("height ~ elev + C(year) + crew", process="none"), plots, client=client, **QUICK
    )
    expected = plots.query("crew == 'east'").groupby("year")["height"].agg(["size", "mean"])
    options = {"design": True, "draws": 20, "client": client}
    mapped = ppdist.predict_totals(posterior, [elev, "year=2007", "crew=east"], **options)
    np.testing.assert_allclose(mapped[["plots", "direct_mean"]], expected.loc[[2007]])
    cells = pd.concat([plots.assign(year=year, crew="east") for year in expected.index])
    by_year = ppdist.predict_totals(posterior, cells=cells, area=1, by="year", **options)
    np.testing.assert_allclose(by_year[["plots", "direct_mean"]][:2], expected)


def test_doubtful_strata_are_warned_of_and_folds_follow_a_cluster_across_them(survey, client):
    plots = survey.assign(site=survey.index // 2, visit=survey.index % 2)
    with pytest.warns(ppdist.InputWarning) as caught:
        model = ppdist.Model("height ~ elev", process="none")
        posterior = ppdist.fit(model, plots, strata="visit", cluster="site", client=client, **QUICK)
    for words in ("strata but no sampling weights", "labels of 'site' occur in several strata"):
        assert any(words in str(warning.message) for warning in caught)
    np.testing.assert_array_equal(stored_fit(posterior).held_out_together, plots["site"])


def test_strata_that_look_alike_are_one_and_those_spelt_otherwise_are_warned_of(survey, client):
    plots = survey.assign(w=1.0, stratum=["forêt"] * 148 + ["fore\u0302t", "Forêt"])
    with pytest.warns(ppdist.InputWarning, match="'Forêt' and 'forêt' differ .* count as two strata"):
        model = ppdist.Model("height ~ elev", process="none")
        posterior = ppdist.fit(model, plots, strata="stratum", sampling_weights="w", client=client, **QUICK)
    assert set(stored_fit(posterior).columns.data["stratum"]) == {"forêt", "Forêt"}
