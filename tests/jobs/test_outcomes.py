"""Several outcomes, varying coefficients and separate logits, from the table to the map."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import ppdist
from ppdist.io.files.location import Location
from ppdist.io.posterior import stored_fit
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.io.stores.status import status
from ppdist.prediction.draws import Draws
from tests.making import (
    CRS,
    TWO,
    assert_within_sds,
    command,
    make_counts,
    make_outcomes,
    prepared,
    stacked,
    write_raster,
)

ELEV = np.random.default_rng(0).normal(0, 1, (20, 30)).astype("float32")
QUICK = {"crs": CRS, "method": "laplace", "chains": 1, "draws": 50}


@pytest.fixture(scope="module")
def joint(client):
    model = ppdist.Model(["log(height) ~ elev", "girth ~ 1"], knots=4, varying="Intercept,elev", nugget="full")
    return ppdist.fit(model, make_outcomes(), client=client, **QUICK)


@pytest.fixture
def elev(tmp_path):
    return write_raster(tmp_path / "elev.tif", ELEV)


def test_names_and_dimensions(joint):
    layers = ["height:Intercept", "height:elev", "girth:Intercept"]
    names = list(joint.summary().index)
    assert names[:3] == [f"K[{layers[i]},{layers[j]}]" for i, j in ((0, 0), (1, 0), (1, 1))]
    assert names[6:10] == ["Psi[height,height]", "Psi[girth,height]", "Psi[girth,girth]", "phi[height:Intercept]"]
    assert names[-3:] == ["beta[height,Intercept]", "beta[height,elev]", "beta[girth,Intercept]"]
    tree = xr.open_datatree(joint.store, engine="zarr")
    assert tree["posterior/K"].dims[2:] == ("process", "process_bis") and list(tree["latent/process"]) == layers
    entry = tree["posterior/K"].sel(process=layers[2], process_bis=layers[0])
    assert float(entry.mean()) == pytest.approx(joint.summary().at[f"K[{layers[2]},{layers[0]}]", "mean"])


def test_a_map_of_outcomes_and_their_total(joint, elev, tmp_path, client):
    options = {"derived": {"total": "height + girth"}, "draws": 2000, "client": client}
    found = ppdist.predict_raster(joint, elev, tile=16, **options).compute(scheduler="synchronous")
    assert found["mean"].dims == ("outcome", "y", "x") and list(found["outcome"]) == ["height", "girth", "total"]
    np.testing.assert_allclose(found["mean"][2], found["mean"][:2].sum("outcome"), rtol=1e-5)
    tiff = ppdist.predict_raster(joint, elev, store=tmp_path / "map.tif", **options).compute(scheduler="synchronous")
    assert_within_sds(stacked(tiff), stacked(found), 1e-4)
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert dataset.descriptions[2:4] == ("mean[total]", "sd[height]")
    sites = pd.DataFrame({"x": found["x"], "y": float(found["y"][3]), "elev": ELEV[3]})
    at_sites = ppdist.predict(joint, sites, derived=options["derived"], draws=2000)
    assert_within_sds(stacked(at_sites)[:2].swapaxes(1, 2), stacked(found)[:2, :, 3], 0.15)
    with pytest.raises(ppdist.InputError, match="derived"):
        ppdist.predict_raster(joint, elev, store=tmp_path / "map.tif", **options | {"derived": {"total": "height"}})


def test_an_undefined_derived_outcome_leaves_the_others(joint, elev, client):
    derived = {"odd": "log(girth - 100)", "tall": "height > 20"}
    with pytest.warns(ppdist.InputWarning, match="600 pixels have a derived outcome that is not defined"):
        found = ppdist.predict_raster(joint, elev, derived=derived, draws=50, client=client)
    assert found["q2.5"].count(["y", "x"]).compute(scheduler="synchronous").to_numpy().tolist() == [600, 600, 0, 600]
    with pytest.warns(ppdist.InputWarning, match="40 sites have a derived outcome"):
        found = ppdist.predict(joint, make_outcomes(), derived=derived, draws=50)
    assert found["q2.5"].count("site").to_numpy().tolist() == [40, 40, 0, 40]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"derived": {"total": "height + Girth"}}, "'Girth', which is not an outcome.*Did you mean 'girth'"),
        ({"derived": {"girth": "2 * girth"}}, "a name of its own"),
        ({"derived": {"z": "scale(girth)"}}, "cannot be computed from the outcomes"),
        ({"derived": {"z": "__import__('os').getpid()"}}, "cannot be computed from the outcomes"),
        ({"derived": "height + girth"}, "must be a dictionary"),
        ({"derived": {"z": "girth"}, "quantity": "coefficients"}, "neither classes nor a quantity of the processes"),
    ],
)
def test_bad_derived_outcomes_are_named(joint, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.predict(joint, make_outcomes(), **options)


@pytest.mark.thorough
def test_the_commands(tmp_path, elev):
    make_counts(50).to_csv(plots := tmp_path / "plots.csv")
    formulas = "--formula", "stems ~ elev", "--formula", "dead ~ 1", "--family", "negative_binomial"
    options = "--varying", "Intercept,elev", "--independent", "--knots", 3, "--crs", CRS, "--method", "laplace"
    text = command("fit", plots, *formulas, *options, "--draws", 20, "--out", store := tmp_path / "fit.zarr")
    assert all(name in text for name in ("dead ~ 1", "sigma2[stems:elev]", "dispersion[dead]", "beta[stems,elev]"))
    for _ in range(2):  # the second replaces the first
        text = command("predict", store, plots, "--derived", "all = stems + dead", "--out", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert "50 of 50 sites" in text and (table["q97.5[all]"] >= table["q97.5[dead]"]).all()
    assert "NAME=EXPRESSION" in command("predict", store, plots, "--derived", "stems>=1", "--out", "x.csv", code=2)
    grid = write_raster(tmp_path / "any.tif", np.ones((4, 5), "uint8"))
    command("map", store, grid, "--quantity", "coefficients", "--draws", 20, "--out", tmp_path / "slopes.tif")
    with rasterio.open(tmp_path / "slopes.tif") as dataset:
        assert dataset.descriptions[:3] == ("mean[stems,Intercept]", "mean[stems,elev]", "mean[dead,Intercept]")
        assert np.isfinite(dataset.read()).all()


def test_separate_logits_go_on_after_an_interruption(client, tmp_path, elev, monkeypatch):
    model = ppdist.Model("kind ~ elev", family="multinomial", separate=True, knots=3)
    options = {"crs": CRS, "chains": 1, "draws": 30, "client": client}
    put = PosteriorWriter.put_segment

    def fail_in_the_second(writer, *arguments):
        if writer.part == 1:
            raise OSError("interrupted")
        put(writer, *arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="interrupted"):
        patch.setattr(PosteriorWriter, "put_segment", fail_in_the_second)
        ppdist.fit(model, make_counts(), store=tmp_path / "fit.zarr", **options)
    assert status(Location.of(tmp_path / "fit.zarr"))["done"] == 15
    found = ppdist.fit(model, make_counts(), store=tmp_path / "fit.zarr", **options)
    xr.testing.assert_identical(found.draws, ppdist.fit(model, make_counts(), **options).draws)
    shares = ppdist.predict_raster(found, elev, draws=30, client=client)["mean"].sum("class")
    np.testing.assert_allclose(shares.compute(scheduler="synchronous"), 1, rtol=1e-5)


def test_a_job_file_is_costed(tmp_path, elev):
    make_counts(60).to_csv(tmp_path / "plots.csv")
    (tmp_path / "job.toml").write_text(
        "[model]\nformula = 'kind ~ elev'\nfamily = 'multinomial'\nseparate = true\nvarying = ['Intercept', 'elev']\n"
        f"knots = 3\n[fit]\nplots = 'plots.csv'\ncrs = '{CRS}'\nout = 'fit.zarr'\n"
        "[map]\nrasters = 'elev.tif'\nquantity = 'coefficients'\ndraws = 50\nout = 'map.zarr'\n"
    )
    assert "1 to do" in command("run", tmp_path / "job.toml", "--dry-run")


def test_each_outcome_is_used_as_far_as_it_goes():
    plots = make_outcomes()
    plots.loc[[0, 1], "elev"] = np.nan  # the second lacks girth too
    with pytest.warns(ppdist.InputWarning) as caught:
        ready = prepared(TWO, plots, knots=3)
    assert "dropped 1 of 40 rows" in str(caught[0].message) and "row 0: 'height' is not used" in str(caught[1].message)
    assert ready.dropped == 1 and ready.parts[0].seen.sum(axis=1).tolist() == [30, 32]


@pytest.mark.parametrize(
    ("varying", "coefficients"),
    [
        ("elev", ["scale(elev)"]),
        (np.array(["`elev`"]), ["scale(elev)"]),
        ("soil, Intercept", ["C(soil)[T.2]", "C(soil)[T.3]", "Intercept"]),
        ("poly(x,2),C(soil)[T.3]", ["poly(x, 2)[1]", "poly(x, 2)[2]", "C(soil)[T.3]"]),
    ],
)
def test_a_column_or_a_term_names_its_coefficients(varying, coefficients, plots):
    model = prepared("height ~ C(soil) * scale(elev) + poly(x, 2)", plots, knots=3, varying=varying).model
    assert list(model.loading.varying) == coefficients


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ([], {}, "1 to 20 formulas"),
        (["height ~ 1", "log(height) ~ elev"], {}, "'height' is the response of two formulas"),
        (["height ~ girth", "girth ~ 1"], {}, "both an outcome and a covariate"),
        (TWO, {"family": "multinomial"}, "takes one formula"),
        (TWO, {"family": "poisson", "nugget": "full"}, "takes no `nugget=`"),
        (TWO, {"nugget": "diagonal", "priors": {"Psi": "IW(3,1)"}}, "no parameter 'Psi'"),
        (TWO, {"independent": True, "priors": {"K": "IW(3,1)"}}, "no parameter 'K'"),
        (TWO, {"priors": {"K": "IW(1,1)"}}, "2 rows, so its degrees of freedom must be above 1"),
        (TWO, {"priors": {"K": "IW(5,1,2,3)"}}, "one scale for all, or one for each"),
        (TWO, {"priors": {"K": "IG(2,1)"}}, "IW\\(df,scale\\) or LKJ"),
        (TWO, {"priors": {"K[girth,girth]": "IG(2,1)"}}, "as a whole.*sigma2"),
        (TWO, {"priors": {"K": "IW(3,1)", "sigma2[girth]": "IG(2,1)"}}, "already sets the priors of its variances"),
        (TWO, {"priors": {"tau2[width]": "IG(2,1)"}}, "a prior for tau2\\[width\\]"),
        (TWO, {"varying": "elev"}, "None of the varying coefficients is in 'girth ~ 1'"),
        (["height ~ 1", "empty ~ 1"], {}, "no complete row for 'empty'"),
        (["height ~ 1", "girth ~ elev + I(2 * elev)"], {}, "For the outcome 'girth': The covariates are collinear"),
        ([*TWO, "both ~ 1"], {}, "'both' is an exact combination of the others.*`derived=`"),
        (
            "soil ~ 1",
            {"family": "multinomial", "baseline": 3, "regions": "side", "priors": {"range[1]": "U(1,9)"}},
            "ambiguous",
        ),
        ("soil ~ elev", {"nugget": "full"}, "needs several formulas"),
        ("soil ~ elev", {"independent": True}, "`independent=True` needs"),
        ("soil ~ elev", {"varying": "Elev"}, "'Elev' cannot vary in space.*Did you mean 'elev'"),
        ("soil ~ elev", {"varying": 3}, "`varying=` must name coefficients"),
        ("soil ~ elev", {"varying": "elev", "process": "none"}, "takes no `varying=`"),
        ("soil ~ elev", {"separate": True}, "takes no `separate=`"),
    ],
)
def test_bad_models_are_named(formula, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        prepared(
            formula,
            make_outcomes().assign(empty=np.nan).eval("both = height + 2 * girth").eval("side = zone // 7"),
            **options,
        )


def test_coefficients_that_do_not_vary_cannot_be_mapped(posterior, plots):
    with pytest.raises(ppdist.InputError, match="fit again with `varying=`"):
        ppdist.predict(posterior, plots, quantity="coefficients")


def test_each_formula_reads_a_shared_column_in_its_own_way(client):
    formulas = ["height ~ C(soil) + elev", "girth ~ soil + scale(elev)"]
    model = ppdist.Model(formulas, process="none")
    posterior = ppdist.fit(model, make_outcomes(), client=client, **QUICK)
    assert {"height,C(soil)[T.3]", "girth,soil"} <= set(posterior.draws["coefficient"].to_numpy())
    assert ppdist.predict(posterior, make_outcomes(), draws=10)["mean"].notnull().all()
    layers = prepared(formulas, make_outcomes(), knots=3, varying="elev").model.loading.layers
    assert [layer.name for layer in layers] == ["height:elev", "girth:scale(elev)"]


def test_a_correlation_that_rounds_to_one_can_be_mapped(joint):
    fit = stored_fit(joint)
    stored = {name: np.concatenate(values.to_numpy()) for name, values in fit.groups["posterior"].items()}
    root = Draws.of(fit.model, stored | {"K": np.ones((50, 3, 3)), "Psi": np.ones((50, 2, 2))}).nugget[0]
    np.testing.assert_allclose(root @ root.T, 1)
