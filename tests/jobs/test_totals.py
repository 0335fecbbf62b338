import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import ppdist
from tests.making import CRS, NORTH, SHAPE, TRANSFORM, TWO, WEST, command, make_counts, make_outcomes, write_raster

HECTARES = 0.04 / 0.9996**2  # of a pixel, on the central meridian
BOX = (WEST + 2000, NORTH - 3000, WEST + 3200, NORTH - 2000)
ZONES = geopandas.GeoDataFrame(
    {"name": ["=west", "east", "east", "all", "sliver"], "area": 1},
    geometry=[
        shapely.box(WEST + left, NORTH - bottom, WEST + right, NORTH - top)
        for left, bottom, right, top in [
            (2000, 3000, 2610, 2000),
            (2610, 3000, 3200, 2500),
            (2610, 2500, 3200, 2000),
            (2000, 3000, 3200, 2000),
            (2001, 2009, 2011, 2001),
        ]
    ],
    crs=CRS,
)
pytestmark = pytest.mark.filterwarnings("ignore:.*parts with no map")


def mapped(posterior, rasters, client, **options):
    found = ppdist.predict_raster(posterior, rasters, bounds=BOX, draws=200, client=client, **options)
    return found.compute(scheduler="synchronous")


def test_totals_add_up_draw_by_draw_whatever_the_tiles(posterior, rasters, client, monkeypatch):
    options = {"zones": ZONES, "by": "name", "draws": 200, "keep_draws": 200, "exceed": [20], "client": client}
    whole = ppdist.predict_totals(posterior, rasters, **options).set_index("name")
    monkeypatch.setattr("ppdist.jobs.summing.plan.TILE", 37)
    tiled = ppdist.predict_totals(posterior, rasters, **options).set_index("name")
    np.testing.assert_allclose(tiled.pop("inapplicable_share"), whole.pop("inapplicable_share"), atol=0.02)  # sampled
    pd.testing.assert_frame_equal(tiled, whole, rtol=1e-5)
    draws = whole.filter(like="total_draws")
    pixels = mapped(posterior, rasters, client)
    np.testing.assert_allclose(draws.loc["=west"] + draws.loc["east"], draws.loc["all"], rtol=1e-9)
    everything = whole.loc["all"]
    count = int(pixels["mean"].count())
    assert everything[["area", "mapped_share"]].tolist() == pytest.approx([count * HECTARES, count / 3000], rel=1e-6)
    assert whole.at["sliver", "area"] == pytest.approx(0.2 * HECTARES)
    assert everything["mean"] == pytest.approx(float(pixels["mean"].mean()), abs=4 * everything["mean_sd"] / 200**0.5)
    assert everything["mean_p_above_20"] == (draws.loc["all"] / everything["area"] > 20).mean()
    assert everything["total_q97.5"] == pytest.approx(np.quantile(draws.loc["all"], 0.975, method="hazen"))
    independent = mapped(posterior, rasters, client, keep_draws=200)["draws"].mean(["y", "x"]).std()
    assert everything["mean_sd"] > 1.1 * independent


def test_zones_from_a_file_in_another_crs_or_from_a_raster(posterior, rasters, client, tmp_path):
    ZONES.to_crs(4326).to_file(tmp_path / "zones.gpkg")
    options = "--draws", 20, "--keep-draws", 1, "--per", "km2", "--out", tmp_path / "totals.csv"
    printed = command("totals", posterior.store, *rasters, "--zones", tmp_path / "zones.gpkg", *options)
    table = pd.read_csv(tmp_path / "totals.csv")
    assert "=west" in printed and table.loc[0, ["name", "area_input"]].tolist() == ["'=west", 1]
    codes = np.zeros((SHAPE[0] // 10, SHAPE[1] // 10), "uint8")
    codes[10:15, 10:16] = 7
    raster = write_raster(tmp_path / "zones.tif", codes, transform=TRANSFORM @ TRANSFORM.scale(10), nodata=0)
    totals = ppdist.predict_totals(posterior, rasters, zones=raster, draws=20, keep_draws=1, client=client)
    (found,) = totals.to_dict("records")
    assert found["zone"] == 7
    assert [found["total"], found["total_sd"]] == pytest.approx(100 * table.loc[3, ["total", "total_sd"]], rel=1e-4)


@pytest.mark.filterwarnings("ignore:The fit's mean")  # the prior forces far too large a nugget
def test_a_log_responses_total_is_the_sum_of_means_and_a_derived_total_the_sum_of_its_parts(client):
    model = ppdist.Model(
        ["log(height) ~ 1", TWO[1]], knots=4, independent=True, priors={"tau2[height]": "U(0.5,0.501)"}
    )
    posterior = ppdist.fit(model, make_outcomes(), crs=CRS, method="laplace", chains=1, draws=200, client=client)
    options = {"resolution": 40, "derived": {"both": "height + girth"}}
    table = ppdist.predict_totals(posterior, bounds=BOX, draws=200, client=client, **options).set_index("outcome")
    assert table.at["both", "total"] == pytest.approx(table["total"].iloc[:2].sum())
    pixels = mapped(posterior, None, client, **options).sel(outcome="height")
    assert table.at["height", "mean"] == pytest.approx(float(pixels["mean"].mean()), rel=0.02)
    assert table.at["height", "mean"] > 1.2 * pixels["q50"].mean()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("kind ~ 1", {"family": "multinomial"}),
        ("present ~ 1", {"family": "binomial"}),
        ("stems ~ 1", {"family": "poisson", "exposure": "area"}),
    ],
)
def test_areas_and_counts_include_each_pixels_own_chance(formula, options, client):
    model = ppdist.Model(formula, process="none", **options)
    posterior = ppdist.fit(model, make_counts(2000), crs=CRS, method="laplace", chains=1, client=client)
    options = {"bounds": BOX, "resolution": 200, "draws": 1000, "client": client}
    table = ppdist.predict_totals(posterior, **options)
    smooth = ppdist.predict_totals(posterior, quantity="rate" if "stems" in formula else "probability", **options)
    area = table.at[0, "area"]
    mean = smooth["mean"]
    chance = np.sqrt(mean * area if "stems" in formula else mean * (1 - mean) * area**2 / 30)
    np.testing.assert_allclose(table["total"], smooth["total"], rtol=0.03)
    np.testing.assert_allclose(table["total_sd"], np.hypot(chance, smooth["total_sd"]), rtol=0.1)
    if "kind" not in formula:
        derived = ppdist.predict_totals(posterior, derived={"high": f"{formula.split()[0]} > 0.05"}, **options)
        assert derived.at[1, "mean"] == pytest.approx(1)
    else:
        assert table["class"].tolist() == ["birch", "oak", "pine"] and table["total"].sum() == pytest.approx(area)


def test_quantiles_exceedances_and_draws_are_of_one_distribution(posterior, rasters, client, tmp_path):
    options = {"quantiles": [0.1], "exceed": [20, -1.5], "keep_draws": 200, "outside": True}
    found = mapped(posterior, rasters, client, **options)
    assert list(found["draws"].dims) == ["draw", "y", "x"]
    draws = found["draws"].to_numpy()
    valid = found["mean"].notnull().to_numpy()
    for shares, expected in [(draws < found["q10"].to_numpy(), 0.1), (draws > 20, found["p_above_20"].to_numpy())]:
        errors = (shares.mean(axis=0) - expected)[valid]
        assert np.abs(errors).max() < 4.5 * 0.5 / 200**0.5 and abs(errors.mean()) < 0.002
    normal = stats.norm.sf(20, found["mean"], found["sd"])
    assert np.nanmax(np.abs(found["p_above_20"] - normal)) < 0.08 and found["p_above_-1.5"].min() == 1
    assert found["outside"].sum() == found.attrs["outside_pixels"] > 0
    tiff = mapped(posterior, rasters, client, store=tmp_path / "map.tif", **options | {"keep_draws": 2})
    np.testing.assert_array_equal(tiff["draws"], mapped(posterior, rasters, client, keep_draws=2)["draws"])
    np.testing.assert_array_equal(tiff["outside"], found["outside"])


def test_the_mean_surface_and_the_effect_leave_out_the_nugget_and_the_trend(posterior, plots):
    sites = plots[:5].assign(elev=[300, 500, 500, 500, 900])
    draws = posterior.draws
    observation, mean, effect = (
        ppdist.predict(posterior, sites, quantity=quantity, draws=16_000, outside=True)
        for quantity in (None, "mean", "effect")
    )
    np.testing.assert_allclose(mean["sd"] ** 2 + float(draws["tau2"].mean()), observation["sd"] ** 2, rtol=0.04)
    scaled = (sites["elev"] - plots["elev"].mean()) / plots["elev"].std()
    beta = draws["beta"].mean(["chain", "draw"])
    trend = np.column_stack([np.ones(5), scaled, sites["soil"] == 2, sites["soil"] == 3]) @ beta.to_numpy()
    np.testing.assert_allclose(mean["mean"] - effect["mean"], trend, atol=1e-3)
    assert observation["outside"].to_numpy().tolist() == [float(plots["elev"].min() > 300), 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"zones": ZONES, "by": "nome"}, "no column 'nome'.*Did you mean 'name'"),
        ({"zones": ZONES.translate(1e5)}, "covers no part of the map"),
        ({"zones": shapely.box(WEST, NORTH - 100, WEST + 100, NORTH)}, "No zone holds a pixel"),
        ({"zones": ZONES.centroid}, "holds no polygon"),
        ({"by": "name"}, "`by=` names a column"),
        ({"per": "furlong"}, "unit of area 'furlong'"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"exceed": ["high"]}, "`exceed=` must be finite numbers"),
        ({"keep_draws": 501}, "only 500 are made"),
        ({"draws": 10**9}, "the limit is 100,000"),
    ],
)
def test_mistakes_are_named(posterior, rasters, client, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.predict_totals(posterior, rasters, client=client, **options)


def test_a_mask_leaves_the_same_zones_whatever_the_tiles(posterior, rasters, client, monkeypatch):
    options = {"zones": rasters[1], "mask": shapely.box(*BOX), "draws": 2, "keep_draws": 1, "client": client}
    whole = ppdist.predict_totals(posterior, rasters, **options)
    monkeypatch.setattr("ppdist.jobs.summing.plan.TILE", 40)
    pd.testing.assert_frame_equal(ppdist.predict_totals(posterior, rasters, **options), whole, rtol=1e-4)


def test_a_crs_that_distorts_areas_is_warned_of_at_the_callers_line(plots, client):
    fit = ppdist.fit(ppdist.Model("height ~ 1", process="none"), plots, crs="EPSG:3857", draws=10, client=client)
    with pytest.warns(ppdist.InputWarning, match="true area is 0.38") as caught:
        totals = ppdist.predict_totals(fit, bounds=(500_000, 6_799_000, 501_000, 6_800_000), resolution=100)
    assert totals["area"].item() == pytest.approx(100 / np.cosh(6_799_500 / 6_378_137) ** 2, rel=0.01)
    assert {each.filename for each in caught if each.category is ppdist.InputWarning} == {__file__}
