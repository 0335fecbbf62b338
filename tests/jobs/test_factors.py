"""Factor models, from a user's table to maps, totals and scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.io.posterior import stored_fit
from ppdist.prediction.at_plots.blocks import PlotBlocks
from tests.making import CRS, NORTH, SIDE, WEST, assert_within_sds, make_counts, stacked

SPECIES = ["oak", "pine", "red fir", "ash"]
FORMULA = "oak, pine, `red fir`, ash ~ elev"
AREA = {"bounds": [WEST, NORTH - SIDE, WEST + SIDE, NORTH], "resolution": 200}
QUICK = {"crs": CRS, "chains": 1, "draws": 100}


def make_species(count=90, seed=0):
    """Counts of four species that follow one smooth surface, two of them in the opposite sense. Some are missing."""
    plots, rng = make_counts(count, seed), np.random.default_rng(seed)
    surface = np.sin((plots["x"] - WEST) / 1200) + np.cos((plots["y"] - NORTH) / 1500)
    for name, loading in zip(SPECIES, [0.9, 0.7, -0.8, -0.6], strict=True):
        plots[name] = np.where(rng.random(count) < 0.1, np.nan, rng.poisson(np.exp(0.5 + loading * surface)))
    return plots


@pytest.fixture(scope="module")
def fit(client):
    model = ppdist.Model(FORMULA, family="poisson", factors=2, knots=9)
    return ppdist.fit(model, make_species(), client=client, **QUICK)


def test_the_loadings_show_which_species_go_together(fit):
    loadings = fit.draws["loadings"].stack(sample=["chain", "draw"]).transpose("sample", "outcome", "factor").values
    covariances = loadings @ loadings.swapaxes(1, 2)
    assert (covariances[:, 0, 1] > 0).all() and (covariances[:, 0, 2] < 0).all()
    np.testing.assert_allclose(fit.draws["spatial_variance"][0], np.einsum("djj->dj", covariances))
    assert (fit.draws["range"].diff("factor") > 0).all()
    assert {"range[factor2]", "spatial_variance[red fir]"} < set(fit.summary().index)


def test_predictions_are_those_of_dense_kriging_of_each_factor(fit):
    sites, draws = make_species(20, seed=5), fit.draws.isel(chain=0)
    knots = stored_fit(fit).model.knots.T
    values = stored_fit(fit).groups["latent"]["knot_values"].values[0]
    means, variances = np.zeros((2, 100, 20, 4))
    for draw, factor in np.ndindex(100, 2):
        phi, variance = (draws[name].values[draw, factor] for name in ("phi", "sigma2"))
        cross = np.exp(-phi * cdist(knots, sites[["x", "y"]]))
        weights = np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross)
        loadings = draws["loadings"].values[draw, :, factor]
        means[draw] += np.outer(values[draw, factor] @ weights / variance**0.5, loadings)
        variances[draw] += np.outer(1 - (weights * cross).sum(axis=0), loadings**2)
    expected = np.array([means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))])
    for exact, sds in ((True, 1e-4), (False, 0.01)):
        found = ppdist.predict(fit, sites, quantity="effect", exact=exact)
        assert_within_sds(stacked(found.transpose(..., "outcome"))[:2], expected, sds)


def test_a_map_has_each_species_with_their_total_and_richness(fit, client):
    derived = {"total": "sum(.)", "richness": "sum(. > 0)", "by hand": "oak + pine + `red fir` + ash"}
    options = {"rasters": {"elev": 0.0}, "draws": 100, "client": client, **AREA}
    mapped = ppdist.predict_raster(fit, derived=derived, **options).load()
    means = mapped["mean"]
    np.testing.assert_allclose(mapped["sd"].sel(outcome="total"), mapped["sd"].sel(outcome="by hand"), rtol=1e-5)
    assert 1 < means.sel(outcome="richness").min() < means.sel(outcome="richness").max() < 4
    exact = ppdist.predict_raster(fit, derived=derived, exact=True, quantity="count", **options).load()
    assert float(abs(exact["mean"] - means).mean()) < 0.01
    integrated = ppdist.predict_raster(fit, **options)["mean"].mean(["x", "y"])
    np.testing.assert_allclose(means.sel(outcome=SPECIES).mean(["x", "y"]), integrated, rtol=0.03)
    totals = ppdist.predict_totals(fit, **options)
    np.testing.assert_allclose(totals["mean"], integrated, rtol=0.01)
    observed = make_species()[SPECIES]
    assert (totals["mean_sd"].to_numpy() / observed.sem() > 0.25).all()
    assert (totals["mean_sd"].to_numpy() / observed.sem() < 1.5).all()
    with pytest.raises(ppdist.InputError, match="means cannot tell.*quantity='count'"):
        ppdist.predict(fit, make_species(), quantity="rate", derived=derived)


def test_the_likelihood_at_a_plot_integrates_the_shared_residual_out_of_all_its_species(fit):
    stored, plots = stored_fit(fit), make_species()
    (block,) = PlotBlocks(stored.model, stored.draws.thin(3), stored.columns, 0).at(
        np.arange(20), np.random.default_rng(0)
    )
    noises = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(4096))
    linear = block.mean[..., None] + np.einsum("kjnd,sk->jnds", block.loads, noises)
    logs = stats.poisson(np.exp(linear)).logpmf(plots[SPECIES].to_numpy()[block.rows].T[..., None, None])
    expected = special.logsumexp(np.nansum(logs, axis=0), axis=-1) - np.log(len(noises))
    np.testing.assert_allclose(block.log_likelihood, expected, atol=0.03)


def test_it_is_compared_and_described_like_any_fit(fit, client):
    plain = ppdist.Model(FORMULA, family="poisson", process="none")
    other = ppdist.fit(plain, make_species(), method="laplace", client=client, **QUICK)
    scores = ppdist.compare({"factors": fit, "none": other})["elpd_loo"]
    assert scores["factors"] > scores["none"] + 50
    assert np.isfinite(fit.fitted()["mean"]).all()
    assert len(ppdist.effects(fit).importance) == 4


@pytest.mark.thorough
def test_classes_by_nearest_go_from_a_store_to_maps_totals_and_validation(client):
    plots = make_counts(90)
    model = ppdist.Model("kind ~ 1", family="multinomial", process="nearest", knots=4, factors=1)
    posterior = ppdist.fit(model, plots, client=client, **QUICK)
    area = AREA | {"resolution": 500, "client": client, "draws": 50}
    np.testing.assert_allclose(ppdist.predict_raster(posterior, **area)["mean"].sum("class"), 1, atol=1e-3)
    shares = plots["kind"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(ppdist.predict_totals(posterior, **area)["mean"], shares, atol=0.08)
    assert np.isfinite(posterior.fitted()["mean"]).all()
    scores = ppdist.validate(posterior, holdout=make_counts(20, seed=1), draws=60, client=client).scores
    assert np.isfinite(scores["log_score"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("oak ~ 1", {}, "cannot go with one outcome"),
        ("oak, pine ~ 1", {"factors": 3}, "needs at least 3 outcomes, but there are only 2"),
        ("oak, pine ~ 1", {"factors": 0}, "factors"),
        ("oak, pine ~ 1", {"priors": {"range[factor1]": "U(1,2)"}}, "one prior serves all"),
        ("oak, pine ~ 1", {"priors": {"K": "LKJ(1)"}}, "no parameter 'K'"),
        ("oak, ~ 1", {}, "response"),
        (", ".join(f"s{j}" for j in range(21)) + " ~ 1", {"factors": None}, "For more, add `factors=`"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    plots = make_species().dropna()
    with pytest.raises(ppdist.InputError, match=message):
        ppdist.fit(ppdist.Model(formula, **{"factors": 1, "family": "poisson"} | options), plots, crs=CRS)


def test_responses_share_a_right_side_and_commas_inside_them_divide_nothing():
    model = ppdist.Model(["power(oak, 0.5), `a, b` ~ bs(elev, df=4)", "ash ~ 1"])
    assert model.formula == ["power(oak, 0.5) ~ bs(elev, df=4)", "`a, b` ~ bs(elev, df=4)", "ash ~ 1"]


@pytest.mark.parametrize("text", ["sum(oak)", "sum(. > 0", "sum(sum(.))"])
def test_a_sum_needs_a_dot(fit, text):
    with pytest.raises(ppdist.InputError, match="takes a function of a dot"):
        ppdist.predict(fit, pd.DataFrame({"x": [WEST], "y": [NORTH], "elev": [0.0]}), derived={"total": text})
