"""Fits, maps and totals say when they are not to be trusted."""

import numpy as np
import pandas as pd
import pytest

import ppdist
from ppdist.errors import FitWarning, InputWarning
from ppdist.io.rasters.versions import RasterVersions
from ppdist.prediction.checks.plausibility import Plausibility
from tests.making import CRS, NORTH, SHAPE, WEST, command, make_counts, make_plots, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::ppdist.errors.FitWarning")
BOX = (WEST, NORTH - 400, WEST + 2000, NORTH)  # 20 rows of 100 pixels


def fitted(formula, plots, client, store=None, confidential=False, **options):
    model = ppdist.Model(formula, process="none", **options)
    return ppdist.fit(model, plots, crs=CRS, method="laplace", store=store, confidential=confidential, client=client)


def with_zeros():
    plots = make_plots(300)
    rng = np.random.default_rng(0)
    return plots.assign(biomass=np.where(rng.random(300) < 0.6, 0, rng.gamma(4, 40, 300)))


@pytest.mark.parametrize("confidential", [False, True])
def test_a_biased_mean_is_reported_by_the_fit_and_by_all_that_is_made_from_it(client, confidential):
    plots = with_zeros()
    with pytest.warns(FitWarning, match=f"their own is {plots['biomass'].mean():.4g}.*too high.*sqrt"):
        fit = fitted("log1p(biomass) ~ 1", plots, client, confidential=confidential)
    (record,) = pd.read_json(f"{fit.store}/zarr.json").at["plot_means", "attributes"]
    logs = np.log1p(plots["biomass"])
    assert record["predicted"] == pytest.approx(np.expm1(logs.mean() + logs.var() / 2), rel=0.15)
    where = {"bounds": BOX, "resolution": 100, "client": client}
    with pytest.warns(InputWarning) as caught:
        ppdist.predict(fit, plots[:2])
        ppdist.predict_raster(fit, **where)
        table = ppdist.predict_totals(fit, **where)
    assert sum("totals from it are too high" in str(each.message) for each in caught) == 3
    assert "biased" in table.at[0, "caution"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sqrt(biomass) ~ 1", {}),
        ("biomass ~ 1", {}),
        ("stems ~ elev", {"family": "poisson", "exposure": "area"}),
        ("dead ~ elev", {"family": "binomial", "trials": "trees"}),
        ("kind ~ elev", {"family": "multinomial"}),
    ],
)
def test_a_sound_fit_reproduces_its_mean_in_every_family(client, formula, options):
    fit = fitted(formula, make_counts(300).assign(biomass=with_zeros()["biomass"]), client, **options)
    records = pd.read_json(f"{fit.store}/zarr.json").at["plot_means", "attributes"]
    assert records and all(abs(each["predicted"] - each["observed"]) < each["se"] for each in records)
    assert not any("mean of" in note for note in fit.notes())


def test_totals_give_the_shares_that_are_outside_unseen_and_undefined(client, tmp_path):
    fit = fitted("height ~ log(elev) + C(soil)", make_plots(), client)
    elev = np.full(SHAPE, 500, "float32")
    soil = np.ones(SHAPE, "uint8")
    elev[:, :30] = 750
    elev[:, 30:35] = -5
    soil[:, 35:45] = 9
    rasters = [write_raster(tmp_path / "elev.tif", elev), write_raster(tmp_path / "soil.tif", soil)]
    zones = write_raster(tmp_path / "zones.tif", np.broadcast_to(1 + (np.arange(300) >= 50), SHAPE).astype("uint8"))
    with pytest.warns(InputWarning) as caught:
        table = ppdist.predict_totals(fit, rasters, zones=zones, bounds=BOX, tile=17, draws=20, client=client)
    shares = table[["outside_share", "undefined_share", "unseen_share", "mapped_share"]]
    np.testing.assert_allclose(shares, [[0.6, 0.1, 0.2, 0.7], [0, 0, 0, 1]])
    said = " ".join(str(each.message) for each in caught)
    assert all(name in said for name in shares.columns[:3]) and "1 of 2 zones ('1')" in said
    assert table["caution"].str.count(";").tolist() == [2, 0] and table.at[1, "caution"] == ""


def test_a_mean_above_its_interval_is_no_fault_where_nearly_all_values_are_zero():
    mean, lower, upper = np.array([[[5.0, 5.0, 20.0]], [[0.0, 0.01, 0.0]], [[0.0, 0.5, 0.0]]])
    _, is_outside = Plausibility(low=(0.0,), high=(200.0,)).faults(mean, lower, upper)
    assert is_outside.tolist() == [[False, True, True]]


def test_an_absurd_mean_is_never_printed_bare(client, tmp_path):
    fit = fitted("log(height) ~ elev", make_plots(), client, store=tmp_path / "fit.zarr")
    elev = write_raster(tmp_path / "elev.tif", np.full((20, 100), 4000, "float32"))
    for action in (
        lambda: ppdist.predict(fit, make_plots(1).assign(elev=4000)),
        lambda: ppdist.predict_raster(fit, elev, draws=20, client=client),
    ):
        with pytest.warns(InputWarning) as caught:
            action()
        assert any("far beyond any plot's value" in str(each.message) for each in caught)
    printed = command("totals", fit.store, elev, "--draws", 20, "--out", tmp_path / "totals.csv")
    assert any("all" in line and "mean far beyond" in line for line in printed.splitlines())
    ppdist.write_report(fit, tmp_path / "report.html", totals=tmp_path / "totals.csv")
    assert "mean far beyond" in (tmp_path / "report.html").read_text()


def test_a_report_refuses_the_totals_of_another_fit(posterior, client, tmp_path):
    other = fitted("height ~ 1", make_plots(), client)
    table = ppdist.predict_totals(other, bounds=BOX, resolution=100, draws=10, client=client)
    table.to_csv(tmp_path / "totals.csv", index=False)
    for given in (table, tmp_path / "totals.csv"):
        with pytest.raises(ppdist.InputError, match="is of another fit"):
            ppdist.write_report(posterior, tmp_path / "report.html", totals=given)
    with pytest.warns(InputWarning, match="nothing shows that they are of this fit"):
        ppdist.write_report(other, tmp_path / "report.html", totals=table.drop(columns="fit_id"))


@pytest.mark.parametrize("job", ["map", "totals"])
def test_a_raster_that_changes_under_a_job_gives_no_mixed_result(client, tmp_path, monkeypatch, job):
    fit = fitted("height ~ elev", make_plots(), client)
    values = np.full((20, 100), 450, "float32")
    elev = write_raster(tmp_path / "elev.tif", values)
    passed_on = RasterVersions.while_unchanged
    monkeypatch.setattr("ppdist.jobs.summing.plan.TILE", 20)
    monkeypatch.setattr("ppdist.jobs.batches.SECONDS_PER_THREAD", 0)  # so that each tile is a task

    def rewriting(self, tasks):
        for number, each in enumerate(passed_on(self, tasks)):
            if number == 4:
                write_raster(tmp_path / "new.tif", values + 100).replace(elev)
            yield each

    def run():
        if job == "totals":
            return ppdist.predict_totals(fit, elev, draws=100, client=client)["mean"].to_numpy()
        return ppdist.predict_raster(fit, elev, tile=20, draws=100, store=tmp_path / "m.zarr", client=client)[
            "mean"
        ].values

    with (
        monkeypatch.context() as patch,
        pytest.raises(ppdist.InputError, match="elev.tif.* changed while it was being"),
    ):
        patch.setattr(RasterVersions, "while_unchanged", rewriting)
        run()
    expected = ppdist.predict(fit, make_plots(1).assign(elev=550))["mean"].item()
    np.testing.assert_allclose(run(), expected, atol=1)
