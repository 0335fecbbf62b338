import geopandas
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import ppdist
from ppdist.io.posterior import at_plots, stored_fit
from ppdist.prediction.proposal import linearised
from ppdist.prediction.proposal.greedy import Goal, Search
from tests.making import CRS, NORTH, SIDE, WEST, command, make_counts, make_plots, make_survey, make_times

QUICK = {"method": "laplace", "chains": 1, "draws": 100, "crs": CRS}
AREA = {"bounds": [WEST, NORTH - SIDE, WEST + SIDE, NORTH], "resolution": 100}


@pytest.fixture(autouse=True)
def _few_candidates(monkeypatch):
    monkeypatch.setattr("ppdist.jobs.propose._CANDIDATES", 400)


def latent_at(posterior, sites):
    parts = at_plots(stored_fit(posterior), draws=50).parts
    data = {name: own.to_numpy() for name, own in sites.items()}
    return parts[0].draws, linearised.latents(parts, sites[["x", "y"]].to_numpy().T, data, np.random.default_rng(0))[0]


def test_the_covariance_is_that_of_universal_kriging(posterior, plots, monkeypatch):
    sites = make_plots(30, seed=9)
    draws, found = latent_at(posterior, sites)
    (process,) = draws.processes
    both = np.vstack([each[["x", "y", "elev", "soil"]] for each in (sites, plots)])
    design = np.column_stack([both[:, 3:] == [1, 2, 3], (both[:, 2] - 500) / 80])
    correlations = np.exp(-np.exp(np.median(process.kernel)) * cdist(both[:, :2], both[:, :2]))
    prior = np.median(process.sigma2**0.5) ** 2 * correlations + 1e5 * design @ design.T
    nugget = np.median(draws.nugget**2)
    expected = prior[:30, :30] - prior[:30, 30:] @ np.linalg.solve(
        prior[30:, 30:] + nugget * np.eye(120), prior[30:, :30]
    )
    np.testing.assert_allclose(found.covariance, expected, atol=1e-4)
    np.testing.assert_allclose([found.information, found.slopes[0]], [[1 / nugget] * 30, [1] * 30], rtol=1e-6)
    monkeypatch.setattr(linearised, "_MOST_PLOTS", 80)
    assert latent_at(posterior, sites)[1].covariance.mean() == pytest.approx(expected.mean(), rel=0.4)


def test_a_count_informs_by_its_mean(client):
    plots = make_counts().assign(area=3.0)
    model = ppdist.Model("stems ~ elev", family="poisson", exposure="area", process="none")
    posterior = ppdist.fit(model, plots, client=client, **QUICK)
    rates = ppdist.predict(posterior, plots[:9], quantity="rate", draws=50)["mean"]
    _, found = latent_at(posterior, plots[:9])
    np.testing.assert_allclose([found.slopes[0], found.information], [rates, 3 * rates], rtol=0.01)


@pytest.mark.parametrize("is_totals", [False, True])
def test_the_gains_are_those_of_conditioning_on_all_at_once(is_totals):
    rng = np.random.default_rng(0)
    points = np.tile(rng.random((20, 2)), (2, 1))  # so that the two samples give the same total
    covariance = np.exp(-3 * cdist(points, points))
    slopes, information = np.tile(rng.uniform(1, 2, 20), 2), rng.uniform(1, 9, 40)
    areas = 1.0 * (np.arange(20) % 3 == np.arange(3)[:, None])
    search = Search([linearised.Latent(0, covariance, information, slopes[None])], Goal(areas, areas, is_totals))
    added = np.array([4, 11, 7])
    promised = search.gains()[4]
    first = search.add(4)
    assert first == pytest.approx(promised)
    gain = first + search.add(11) + search.add(7)
    noisy = covariance[np.ix_(added, added)] + np.diag(1 / information[20 + added])
    after = covariance[:20, :20] - covariance[:20, added] @ np.linalg.solve(noisy, covariance[added, :20])
    weights = (areas if is_totals else np.eye(20)) * slopes[:20]
    before, left = (np.trace(weights @ each @ weights.T) for each in (covariance[:20, :20], after))
    assert gain == pytest.approx(1 - left / before)


def test_plots_go_where_there_are_none_or_where_the_total_is(client, tmp_path):
    plots = make_plots(240).query(f"x < {WEST + 3000}")
    posterior = ppdist.fit(ppdist.Model("height ~ 1", knots=16), plots, client=client, **QUICK)
    table = ppdist.propose(posterior, count=8, client=client, **AREA)
    assert (table["x"] > WEST + 3000).all() and (table["sd_left"] < table["sd_left_at_random"]).all()
    np.testing.assert_allclose(table["sd_left"] ** 2, 1 - table["gain"].cumsum())

    stands = [
        shapely.box(WEST + 200, NORTH - 900, WEST + 900, NORTH),
        shapely.Point(WEST + 5000, NORTH - 4000).buffer(900),
    ]
    geopandas.GeoDataFrame({"name": ["known", "=new"]}, geometry=stands, crs=CRS).to_file(
        zones := tmp_path / "zones.gpkg"
    )
    options = posterior.store, "--resolution", 50, "--zones", zones, "--by", "name", "--count", 6
    for suffix in ("gpkg", "geojson"):
        assert "SD of the zones' totals" in command("propose", *options, "--out", tmp_path / f"new.{suffix}")
        new = geopandas.read_file(tmp_path / f"new.{suffix}").to_crs(CRS)
        assert new["rank"].tolist() == [1, 2, 3, 4, 5, 6] and (new["name"] == "=new").all()
        assert new.within(stands[1].buffer(50)).all() and np.allclose(new.geometry.x, new["x"], rtol=0, atol=0.1)
    assert "already exists" in command("propose", *options, "--out", tmp_path / "new.gpkg", code=2)


@pytest.mark.parametrize(
    ("formula", "plots", "options"),
    [
        ("sqrt(biomass) ~ 1", make_survey, {"zeros": True}),
        ("kind ~ 1", make_counts, {"family": "multinomial"}),
        (["height ~ 1", "stems ~ 1"], make_survey, {"family": ["gaussian", "poisson"], "independent": True}),
        ("height ~ year", make_times, {"time": "year"}),
    ],
)
def test_other_models_gain_more_than_at_random(formula, plots, options, client):
    posterior = ppdist.fit(ppdist.Model(formula, knots=4, **options), plots(), client=client, **QUICK)
    last = ppdist.propose(posterior, count=10, client=client, **AREA).iloc[-1]
    assert 0.3 < last["sd_left"] < last["sd_left_at_random"] < 1


def test_mistakes_are_named(posterior, rasters, client):
    with pytest.raises(ppdist.InputError, match="goal 'total' is not supported"):
        ppdist.propose(posterior, rasters, count=3, goal="total", client=client)
    with pytest.raises(ppdist.InputError, match="Only 4 pixels"):
        corner = [WEST + 2000, NORTH - 2040, WEST + 2040, NORTH - 2000]
        ppdist.propose(posterior, rasters, count=9, bounds=corner, client=client)
