"""What a `Posterior` tells of its own plots."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.io.posterior import stored_fit
from tests.making import CRS, SURVEY_MODELS, make_counts, make_outcomes, make_plots, make_survey, make_times

QUICK = {"method": "laplace", "chains": 2, "draws": 200, "crs": CRS}


@pytest.mark.parametrize("process", ["modified", "nearest", "full"])
def test_the_spatial_effect_holds_what_the_knots_miss(process, client):
    plots = make_plots(60)
    options = {"knots": 9} if process != "full" else {}
    posterior = ppdist.fit(ppdist.Model("height ~ elev", process=process, **options), plots, client=client, **QUICK)
    fit = stored_fit(posterior)
    (own,) = fit.draws.processes
    places, knots = plots[["x", "y"]].to_numpy(), fit.model.knots.T
    design = np.column_stack([np.ones(60), plots["elev"]])
    means, variances = [], []
    for beta, sigma2, phi, nugget in zip(fit.draws.beta, own.sigma2, np.exp(own.kernel), fit.draws.nugget, strict=True):
        covariance = sigma2 * np.exp(-phi * cdist(places, places))
        if process == "modified":
            across = np.exp(-phi * cdist(places, knots))
            covariance = sigma2 * across @ np.linalg.solve(np.exp(-phi * cdist(knots, knots)), across.T)
            np.fill_diagonal(covariance, sigma2)
        gain = covariance @ np.linalg.inv(covariance + nugget**2 * np.eye(60))
        means.append(gain @ (plots["height"] - design @ beta))
        variances.append((covariance - gain @ covariance).diagonal())
    sd = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
    effects = posterior.spatial_effects()
    assert (abs(effects["mean"] - np.mean(means, axis=0)) < 0.25 * sd).all()
    np.testing.assert_allclose(effects["sd"], sd, rtol=0.2)
    np.testing.assert_allclose(posterior.fitted()["mean"], effects["mean"] + design @ fit.draws.beta.mean(axis=0))


def test_residuals_are_those_of_leaving_a_plot_out(client):
    plots = make_plots(40)
    posterior = ppdist.fit(
        ppdist.Model("height ~ elev", process="none"), plots, client=client, **QUICK | {"draws": 500}
    )
    design = np.column_stack([np.ones(40), plots["elev"]])
    hat = design @ np.linalg.pinv(design)
    errors = (plots["height"] - hat @ plots["height"]).to_numpy()
    variances = (errors @ errors - errors**2 / (1 - hat.diagonal())) / 37
    found = posterior.residuals()
    np.testing.assert_allclose(
        found["pit"], stats.t.cdf(errors / np.sqrt(variances * (1 - hat.diagonal())), 37), atol=0.04
    )
    np.testing.assert_allclose(found["predicted"], plots["height"] - errors / (1 - hat.diagonal()), atol=0.25)


MODELS = {
    **{name: (*SURVEY_MODELS[name], make_survey) for name in ("zeros", "beta", "ordinal", "two families", "groups")},
    "hurdle": (*SURVEY_MODELS["hurdle"], make_survey),
    "unequal noise": (*SURVEY_MODELS["unequal noise"], make_survey),
    "trials": ("dead ~ elev", {"family": "binomial", "trials": "trees", "process": "nearest"}, make_counts),
    "exposure": ("stems ~ elev", {"family": "poisson", "exposure": "area"}, make_counts),
    "classes": ("kind ~ elev", {"family": "multinomial"}, make_counts),
    "gaps": (["height ~ elev", "girth ~ 1"], {}, lambda: make_outcomes(120)),
    "dynamic": ("height ~ rain", {"time": "year", "dynamic": True, "evolving": "Intercept"}, make_times),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_has_sound_tables(name, client):
    formula, options, plots = MODELS[name]
    settings = QUICK | {"chains": 1, "method": "mcmc" if name == "dynamic" else "laplace"}
    posterior = ppdist.fit(ppdist.Model(formula, knots=9, **options), plots(), client=client, **settings)
    for _, rows in posterior.residuals().groupby("outcome"):
        assert stats.kstest(rows["residual"], "norm").pvalue > 0.001
    fitted = posterior.fitted().dropna(subset="observed")
    for _, rows in fitted.groupby("class" if "class" in fitted else "outcome"):
        assert rows["mean"].mean() == pytest.approx(rows["observed"].mean(), abs=2 * rows["observed"].sem())
        assert rows["mean"].corr(rows["observed"]) > 0.1
    assert posterior.spatial_effects()["sd"].gt(0).all()
    assert ppdist.effects(posterior, draws=20).curves["mean"].notna().all()


def test_residuals_show_a_wrong_family(client):
    posterior = ppdist.fit(ppdist.Model("biomass ~ elev", process="none"), make_survey(300), client=client, **QUICK)
    assert stats.kstest(posterior.residuals()["residual"], "norm").pvalue < 1e-4
    with pytest.raises(ppdist.InputError, match="no spatial process"):
        posterior.plot("spatial_effects")


def test_arviz_agrees_with_summary_and_compare(posterior, client):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        data = posterior.to_arviz()
        assert float(arviz.summary(data).at["tau2", "mean"]) == pytest.approx(
            posterior.summary().at["tau2", "mean"], 0.01
        )
        assert float(arviz.loo(data, pointwise=True).pareto_k.max()) < 1
        two_parts = ppdist.fit(
            ppdist.Model("biomass ~ elev", family="gamma", zeros=True, knots=4), make_survey(), client=client, **QUICK
        )
        for each in (posterior, two_parts):
            loo = arviz.loo(each.to_arviz())
            elpd = loo["elpd_loo"] if arviz.__version__.startswith("0.") else loo.elpd
            assert elpd == pytest.approx(ppdist.compare([each])["elpd_loo"].item(), rel=0.01)


def test_a_notebook_gets_pictures_and_plain_text(plots, client):
    name = "<b>$\\frac$</b>"
    model = ppdist.Model(f"`{name}` ~ mean", knots=4)
    posterior = ppdist.fit(model, plots.rename(columns={"height": name, "elev": "mean"}), client=client, **QUICK)
    assert name not in posterior._repr_html_() and "&lt;b&gt;" in posterior._repr_html_()
    assert posterior.fitted()["mean_input"].tolist() == plots["elev"].tolist()
    for table in ("fitted", "spatial_effects", "residuals"):
        assert posterior.plot(table)._repr_png_().startswith(b"\x89PNG")
