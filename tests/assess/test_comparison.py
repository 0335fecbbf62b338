import json

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.assess import comparison
from ppdist.assess.leave_one_out import estimate
from ppdist.io.posterior import stored_fit
from ppdist.model.families.multinomial import Multinomial
from ppdist.model.families.registry import choose_family
from ppdist.model.observed import Observed
from ppdist.prediction.at_plots.gaussian import GaussianBlock
from ppdist.prediction.at_plots.linked import LinkedOutcome
from tests import oracles
from tests.making import PredictorDraws, command, make_outcomes, make_plots, make_times

PLOTS = make_plots(40)
QUICK = {"method": "laplace", "chains": 1, "draws": 2000}
FIXED = {"sigma2": "U(3.99,4.01)", "tau2": "U(0.999,1.001)", "phi": "U(0.000999,0.001001)"}


@pytest.mark.parametrize("process", ["none", "modified", "nearest", "full"])
def test_criteria_match_dense_formulas(process, client):
    knots = PLOTS[["x", "y"]].to_numpy()[:3] + 50
    sites = PLOTS[["x", "y"]].to_numpy()
    y = PLOTS["height"].to_numpy()
    options = {"knots": knots} if process in ("modified", "nearest") else {}
    model = ppdist.Model(
        "height ~ 1", process=process, priors=FIXED if process != "none" else {"tau2": FIXED["tau2"]}, **options
    )
    (found,) = ppdist.compare([ppdist.fit(model, PLOTS, client=client, **QUICK)], draws=2000).to_dict("records")
    covariance = {"none": np.eye(40), "modified": oracles.covariances("modified", sites, knots, 4, 1, 1e-3)[0]}
    precision = np.linalg.inv(covariance.get(process, 4 * np.exp(-1e-3 * cdist(sites, sites)) + np.eye(40)) + 1e7)
    noise = precision @ y
    leverage = 40 - np.trace(precision)
    elpd = stats.norm.logpdf(noise / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    assert found["elpd_loo"] == pytest.approx(elpd.sum(), abs=0.1)  # the priors all but fix the parameters
    assert found["elpd_se"] == pytest.approx(elpd.std() * 40**0.5, rel=0.05)
    expected = {
        "G": noise @ noise,
        "P": 40 + leverage,
        "pD": leverage,
        "DIC": 40 * np.log(2 * np.pi) + noise @ noise + 2 * leverage,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.02, abs=0.1)


def test_several_outcomes_are_left_out_together():
    rng = np.random.default_rng(0)
    seen = np.array([[True, True], [True, False]])
    values = rng.normal(size=(2, 2))
    mean = rng.normal(size=(2, 2, 1))
    loads = rng.normal(size=(3, 2, 2, 1))
    root = np.array([[[1.0, 0], [0.5, 0.7]]])
    found = GaussianBlock(np.arange(2), mean, loads, values, seen, root).pointwise(rng)
    for plot, own in enumerate(seen.T):
        missed = loads[:, own, plot, 0].T @ loads[:, own, plot, 0]
        nugget = (root[0] @ root[0].T)[np.ix_(own, own)]
        error = (values - mean[..., 0])[own, plot]
        assert found.log_likelihood[plot, 0] == pytest.approx(
            stats.multivariate_normal.logpdf(error, cov=missed + nugget)
        )
        noise = nugget @ np.linalg.solve(missed + nugget, error)
        assert found.misfit[plot] == pytest.approx(noise @ noise)
        assert found.deviance_at_mean[plot] == pytest.approx(-2 * stats.multivariate_normal.logpdf(noise, cov=nugget))


def one_plot(value, trials=1.0):
    return Observed(np.ones(1, bool), np.empty((1, 0)), np.zeros(1), np.array([value]), np.array([trials]), ())


@pytest.mark.parametrize(
    ("name", "link", "law"),
    [
        ("binomial", "logit", lambda eta: stats.binom(5, special.expit(eta))),
        ("binomial", "probit", lambda eta: stats.binom(5, special.ndtr(eta))),
        ("poisson", "log", lambda eta: stats.poisson(np.exp(eta))),
        ("negative_binomial", "log", lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta)))),
    ],
)
def test_counts_match_quadrature(name, link, law):
    eta = np.linspace(-4, 4, 801)
    shape = (1, 20_000)
    weights = stats.norm.pdf(eta, 0.2, 0.3**0.5) * law(eta).pmf(3) * 0.01
    parameters = np.full((int(name == "negative_binomial"), shape[1]), 0.5)
    rng = np.random.default_rng(0)
    normal = np.full((1, *shape), 0.2), np.full((1, *shape), 0.3)
    plot = one_plot(3.0, trials=5.0 if name == "binomial" else 1.0)
    found = LinkedOutcome(choose_family(name, link, {}), plot, plot.seen, *normal, parameters).pointwise(rng)
    assert found.log_likelihood[0, 0] == pytest.approx(np.log(weights.sum()), abs=1e-5)
    weights /= weights.sum()
    mean = weights @ law(eta).mean()
    expected = [
        -2 * weights @ law(eta).logpmf(3),
        (3 - mean) ** 2,
        weights @ (law(eta).var() + (law(eta).mean() - mean) ** 2),
    ]
    assert np.ravel([found.mean_deviance, found.misfit, found.penalty]) == pytest.approx(expected, rel=0.03, abs=0.01)


def test_classes_match_their_plain_probabilities_without_noise():
    family = Multinomial("logit", baseline="b", labels=("a", "b", "c"))
    mean = np.log([[[3.0]], [[6.0]]])
    found = LinkedOutcome(family, one_plot(0), np.ones(1, bool), mean, 0 * mean, np.zeros((0, 1))).pointwise(
        np.random.default_rng(0)
    )
    expected = [np.log(0.3), -2 * np.log(0.3), -2 * np.log(0.3), 0.49 + 0.01 + 0.36, 1 - 0.46]
    assert [each.item() for each in vars(found).values()] == pytest.approx(expected, abs=1e-4)


def test_only_fits_of_the_same_observations_compare(client, tmp_path):
    plots = make_outcomes(60).dropna()
    options = {"method": "laplace", "chains": 1, "draws": 400, "client": client}
    fits = {
        "own": ("height ~ elev", plots),
        "log": ("log(height) ~ elev", plots[::-1]),
        "fewer": ("height ~ 1", plots[1:]),
    }
    for name, (formula, table) in fits.items():
        ppdist.fit(ppdist.Model(formula, process="none"), table, store=tmp_path / name, **options)
    printed = command("compare", tmp_path / "own", tmp_path / "log", "--json")
    best, second = json.loads(printed)["models"]
    assert best["elpd_diff"] == 0
    # A log changes little for heights of 20 ± 3, plot by plot, once its Jacobian is in.
    assert -2 < second["elpd_diff"] < 0 and second["diff_se"] < 2 and abs(second["DIC"] - best["DIC"]) < 4
    assert "not fits of the same observations" in command("compare", tmp_path / "own", tmp_path / "fewer", code=2)


def held_out_density(posterior, plot):
    """The log density of a plot under a modified process that has not seen it, and its Monte Carlo error."""
    fit = stored_fit(posterior)
    (process,) = fit.draws.processes
    beta = fit.draws.beta
    tau2 = fit.draws.nugget[:, 0, 0] ** 2
    draws = PredictorDraws(beta, process.knot_values, process.sigma2, tau2, process.kernel)
    (mean,), (sd,) = oracles.field("modified", plot[["x", "y"]].to_numpy(), fit.model.knots.T, draws)
    mean += beta[:, 0]
    if fit.model.family.is_conjugate:
        densities = stats.norm.pdf(plot["value"].item(), mean, sd)
    else:
        normals, weights = np.linspace(-6, 6, 601, retstep=True)
        rates = np.exp(mean + sd * normals[:, None])
        densities = weights * stats.norm.pdf(normals) @ stats.poisson.pmf(plot["value"].item(), rates)
    batches = densities.reshape(20, -1).mean(axis=1)
    return np.log(batches.mean()), stats.sem(batches) / batches.mean()


def with_a_knot_beside_each_plot(family):
    """A model in which every plot all but fixes a knot value, and its plots."""
    plots = make_plots(40)
    heights = plots["height"] - 0.02 * plots["elev"] - 10
    plots["value"] = heights if family == "gaussian" else np.random.default_rng(0).poisson(np.exp(3 + heights / 2))
    priors = {"sigma2": "IG(3,4)", "range": "U(1000,8000)"} | ({"tau2": "IG(3,0.5)"} if family == "gaussian" else {})
    return ppdist.Model("value ~ 1", family=family, knots=plots[["x", "y"]].to_numpy() + 5, priors=priors), plots


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_worst_plots_match_fits_without_them(family, client):
    model, plots = with_a_knot_beside_each_plot(family)
    options = {"chains": 1, "draws": 4000, "client": client}
    terms, found = comparison._terms("all", stored_fit(ppdist.fit(model, plots, **options)), 1000, 0)
    assert not found.failed.any()
    for plot in (terms["lppd"] - found.elpd).nlargest(2).index:
        expected, error = held_out_density(ppdist.fit(model, plots.drop(plot), **options), plots.loc[[plot]])
        own_error = 0.03  # of importance sampling from 1,000 draws whose weights vary by as much as their mean
        assert found.elpd[plot] == pytest.approx(expected, abs=4 * np.hypot(error, own_error))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_costly_fit_is_integrated_from_few_draws_and_only_if_it_must_be(family, client, monkeypatch):
    model, plots = with_a_knot_beside_each_plot(family)
    options = {"method": "laplace", "chains": 1, "draws": 400, "client": client}
    fits = {"dense": ppdist.fit(model, plots, **options)}
    fits["flat"] = ppdist.fit(ppdist.Model("height ~ 1", process="none"), plots, **options)
    ample = ppdist.compare([fits["dense"]])["elpd_loo"].item()

    counts = []
    integrated = estimate.integrated
    monkeypatch.setattr(estimate, "_BUDGET", 1)
    monkeypatch.setattr(estimate, "integrated", lambda *given: counts.append(given[-1]) or integrated(*given))
    dense, _ = (comparison._terms(name, stored_fit(fit), 400, 0)[1] for name, fit in fits.items())
    assert counts == [100]
    assert dense.elpd.sum() == pytest.approx(ample, abs=1)


@pytest.mark.thorough
def test_processes_that_predict_alike_score_alike_at_moscow(data, client):
    """Conditional on its knot values, the modified process seemed to lead by over 20."""
    options = {"method": "laplace", "chains": 1, "draws": 400, "client": client}
    fits = {
        name: ppdist.fit(ppdist.Model("sqrt(Total_BA) ~ HTMEAN + CCMEAN", process=name), data / "moscow.csv", **options)
        for name in ("modified", "full")
    }
    table = ppdist.compare(fits)
    assert table["reliable"].all() and table["elpd_diff"].min() > -1.5
    assert table["elpd_loo"].to_numpy() == pytest.approx(-266.5, abs=1.5)
    assert table["DIC"].isna().all() and (table["pD"] < 0).all()
    assert "DIC is left out" in command("compare", fits["modified"].store, "--draws", 100)


def test_a_fit_whose_estimate_has_failed_is_not_ranked(client, tmp_path):
    """Two wild plots each have a category of their own, so that one model fits them but cannot predict them."""
    plots = PLOTS.copy()
    plots.loc[[0, 1], "soil"] = 8, 9
    plots.loc[[0, 1], "height"] += 6
    for name, terms in {"mean": "1", "soil": "elev + C(soil)", "elev": "elev"}.items():
        model = ppdist.Model(f"height ~ {terms}", process="none", priors={"beta": "flat"})
        ppdist.fit(model, plots, store=tmp_path / name, client=client, **QUICK)
    with pytest.warns(ppdist.InputWarning, match="'soil' is not ranked.* 2 of 40 plots.*validate"):
        table = ppdist.compare([tmp_path / name for name in ("mean", "soil", "elev")])
    assert table["elpd_loo"].idxmax() == "soil"
    assert table.index.tolist() == ["elev", "mean", "soil"] and table["reliable"].tolist() == [True, True, False]
    assert table.at["elev", "elpd_diff"] == 0 and table.loc["soil", ["elpd_diff", "diff_se"]].isna().all()

    stores = tmp_path / "soil", tmp_path / "mean"
    assert "its place in this table means nothing" in command("compare", *stores)
    rows = json.loads(command("compare", *stores, "--json"))["models"]
    assert [(row["model"], row["elpd_diff"]) for row in rows] == [("soil", None), ("mean", None)]


@pytest.mark.thorough
def test_knots_that_were_frozen_on_the_same_plots_are_not_ranked(client):
    model = ppdist.Model("height ~ elev", knots=3, adaptive="uniform", freeze=True)
    frozen = ppdist.fit(model, PLOTS, method="laplace", chains=1, draws=100, client=client)
    with pytest.warns(ppdist.InputWarning, match="frozen knots were chosen with every plot's response"):
        assert not ppdist.compare([frozen])["reliable"].item()


def test_a_full_process_over_time_matches_dense_formulas(client):
    plots = make_times(10)
    model = ppdist.Model("height ~ 1", process="full", time="year", priors=FIXED | {"time_range": "U(5.99,6.01)"})
    (found,) = ppdist.compare([ppdist.fit(model, plots, client=client, **QUICK)], draws=500).to_dict("records")
    sites = plots[["x", "y", "year"]].to_numpy()
    precision = np.linalg.inv(4 * oracles.over_time("separable", sites, sites, 1e-3, 6) + np.eye(len(plots)) + 1e7)
    noise = precision @ plots["height"].to_numpy()
    elpd = stats.norm.logpdf(noise / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    assert found["elpd_loo"] == pytest.approx(elpd.sum(), abs=0.1)
    assert found["pD"] == pytest.approx(len(plots) - np.trace(precision), rel=0.05)


@pytest.mark.parametrize(("excess", "reliable"), [(4, True), (300, False)])
def test_one_outlier_stops_the_ranking_only_if_it_is_wild(excess, reliable, client, recwarn):
    """With flat priors on the mean and on log τ², a plot has Student's t distribution given the others."""
    heights = PLOTS["height"].to_numpy() + excess * (np.arange(40) == PLOTS["height"].argmax())
    model = ppdist.Model("height ~ 1", process="none", priors={"beta": "flat", "tau2": "IG(0.001,0.001)"})
    (found,) = ppdist.compare([ppdist.fit(model, PLOTS.assign(height=heights), client=client, **QUICK)]).to_dict(
        "records"
    )
    others = np.array([np.delete(heights, plot) for plot in range(40)])
    exact = stats.t.logpdf(heights, 38, others.mean(axis=1), others.std(axis=1, ddof=1) * (40 / 39) ** 0.5).sum()
    assert found["reliable"] == reliable == (abs(found["elpd_loo"] - exact) < 1)
    assert any("is not ranked" in str(each.message) for each in recwarn) != reliable
