import json

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.assess import pointwise
from ppdist.model.family import Family
from tests import oracles
from tests.making import command, make_outcomes, make_plots

PLOTS, QUICK = make_plots(40), {"method": "laplace", "chains": 1, "draws": 2000}
FIXED = {"sigma2": "U(3.99,4.01)", "tau2": "U(0.99,1.01)", "phi": "U(0.000999,0.001001)"}


@pytest.mark.parametrize("process", ["none", "modified", "nearest", "full"])
@pytest.mark.filterwarnings("ignore:PSIS")
def test_criteria_match_dense_formulas(process, client):
    knots, sites, y = PLOTS[["x", "y"]].to_numpy()[:3] + 50, PLOTS[["x", "y"]].to_numpy(), PLOTS["height"].to_numpy()
    options = {"knots": knots} if process in ("modified", "nearest") else {}
    model = ppdist.Model(
        "height ~ 1", process=process, priors=FIXED if process != "none" else {"tau2": FIXED["tau2"]}, **options
    )
    (found,) = ppdist.compare([ppdist.fit(model, PLOTS, client=client, **QUICK)], draws=2000).to_dict("records")
    covariance = {"none": np.eye(40), "modified": oracles.covariances("modified", sites, knots, 4, 1, 1e-3)[0]}
    precision = np.linalg.inv(covariance.get(process, 4 * np.exp(-1e-3 * cdist(sites, sites)) + np.eye(40)) + 1e7)
    noise, leverage = precision @ y, 40 - np.trace(precision)
    elpd = stats.norm.logpdf(noise / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    assert found["elpd_loo"] == pytest.approx(elpd.sum(), abs=0.6)
    assert found["elpd_se"] == pytest.approx(elpd.std() * 40**0.5, rel=0.05)
    expected = {
        "G": noise @ noise,
        "P": 40 + leverage,
        "pD": leverage,
        "DIC": 40 * np.log(2 * np.pi) + noise @ noise + 2 * leverage,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.02, abs=0.1)


def test_several_outcomes_are_left_out_together():
    rng, seen = np.random.default_rng(0), np.array([[True, True], [True, False]])
    values, mean, loads = rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 1)), rng.normal(size=(3, 2, 2, 1))
    found = pointwise._gaussian(values, seen, mean, loads, root := np.array([[[1.0, 0], [0.5, 0.7]]]))
    for plot, own in enumerate(seen.T):
        missed, nugget = loads[:, own, plot, 0].T @ loads[:, own, plot, 0], (root[0] @ root[0].T)[np.ix_(own, own)]
        error = (values - mean[..., 0])[own, plot]
        assert found.log_likelihood[plot, 0] == pytest.approx(
            stats.multivariate_normal.logpdf(error, cov=missed + nugget)
        )
        noise = nugget @ np.linalg.solve(missed + nugget, error)
        assert found.misfit[plot] == pytest.approx(noise @ noise)
        assert found.deviance_at_mean[plot] == pytest.approx(-2 * stats.multivariate_normal.logpdf(noise, cov=nugget))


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
    eta, shape = np.linspace(-4, 4, 801), (1, 20_000)
    weights = stats.norm.pdf(eta, 0.2, 0.3**0.5) * law(eta).pmf(3) * 0.01
    dispersion, rng = np.full(shape[1], 0.5 * (name == "negative_binomial")), np.random.default_rng(0)
    columns = np.full((1, 1), 3.0), np.full((1, 1), 5.0), np.full(shape, 0.2), np.full(shape, 0.3)
    found = pointwise._counts(Family(name, link), *columns, dispersion, rng)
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
    family, mean = Family("multinomial", "logit", baseline="b", classes=("a", "b", "c")), np.log([[[3.0]], [[6.0]]])
    found = pointwise._classes(family, np.array([0]), mean, 0 * mean, np.random.default_rng(0))
    expected = [np.log(0.3), -2 * np.log(0.3), -2 * np.log(0.3), 0.49 + 0.01 + 0.36, 1 - 0.46]
    assert [each.item() for each in vars(found).values()] == pytest.approx(expected, abs=1e-4)


def test_only_fits_of_the_same_observations_compare(client, tmp_path):
    plots, options = make_outcomes(60).dropna(), {"method": "laplace", "chains": 1, "draws": 400, "client": client}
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
