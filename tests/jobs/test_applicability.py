import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist, pdist

import ppdist
from ppdist.io.posterior import stored_fit
from tests.making import CRS, TRANSFORM, WEST, command, make_plots, write_raster

QUICK = {"method": "laplace", "chains": 1, "draws": 200, "crs": CRS}


def stands(count, seed, *, are_like_plots=True):
    """At the plots, tall stands have much cover. `noise` has no effect."""
    rng = np.random.default_rng(seed)
    table = make_plots(count, seed)[["x", "y"]].assign(tall=rng.uniform(1, 40, count), noise=rng.normal(size=count))
    table["cover"] = 2.4 * table["tall"] + rng.normal(0, 8, count) if are_like_plots else rng.uniform(0, 100, count)
    return table.assign(biomass=table["tall"] * table["cover"] / 20 + rng.normal(0, 3, count))


@pytest.fixture(scope="module")
def fitted(client):
    model = ppdist.Model("biomass ~ s(tall) + s(cover) + noise", process="none")
    return ppdist.fit(model, stands(300, 0), client=client, **QUICK)


def test_the_index_is_that_of_the_paper(fitted):
    plots, sites = stands(300, 0), stands(200, 1, are_like_plots=False)
    weights = pd.Series(stored_fit(fitted).applicability.importance)
    assert weights.to_dict() == pytest.approx(dict(ppdist.effects(fitted).importance.iloc[:, 1:3].values), rel=0.02)
    known, new = ((each[weights.index] * weights / plots[weights.index].std(ddof=0)) for each in (plots, sites))
    found = ppdist.predict(fitted, sites, applicability=True)
    np.testing.assert_allclose(found["dissimilarity"], cdist(new, known).min(axis=1) / pdist(known).mean(), rtol=0.02)
    assert 0.88 < ppdist.predict(fitted, stands(1000, 2), applicability=True)["applicable"].mean() < 0.99


def test_a_pair_that_no_plot_has_is_outside_though_each_is_in_range(fitted):
    sites = stands(3, 1).assign(tall=[35, 35, 35], cover=[2, 84, 84], noise=[0, 0, 2])
    found = ppdist.predict(fitted, sites, applicability=True, outside=True)
    assert found["applicable"].values.tolist() == [0, 1, 1] and not found["outside"].any()


def test_errors_are_larger_outside(fitted):
    sites = stands(1000, 3, are_like_plots=False)
    found = ppdist.predict(fitted, sites, applicability=True)
    outside, inside = np.square(found["mean"].values - sites["biomass"]).groupby(found["applicable"].values).mean()
    assert outside > 9 * inside


@pytest.mark.filterwarnings("ignore:.*a mean that is far")
def test_maps_totals_and_sites_agree(fitted, tmp_path, client):
    pixels = stands(90 * 80, 4, are_like_plots=False)
    for name in ("tall", "cover", "noise"):
        write_raster(tmp_path / f"{name}.tif", pixels[name].to_numpy().reshape(90, 80), transform=TRANSFORM)
    rasters = sorted(tmp_path.glob("*.tif"))
    expected = ppdist.predict(fitted, pixels, applicability=True)
    share = 1 - float(expected["applicable"].mean())
    printed = command("map", fitted.store, *rasters, "--applicability", "--tile", 32, "--out", tmp_path / "map.zarr")
    assert f"{share:.1%} of them are outside the area of applicability" in printed
    mapped = xr.open_zarr(tmp_path / "map.zarr")
    np.testing.assert_allclose(mapped["dissimilarity"].values.ravel(), expected["dissimilarity"], rtol=1e-5)
    np.testing.assert_array_equal(
        mapped["applicable"], mapped["dissimilarity"] <= mapped.attrs["applicability_threshold"]
    )

    with pytest.warns(ppdist.InputWarning, match="together unlike any plot's"):
        whole = ppdist.predict_totals(fitted, rasters, draws=20, client=client)
        strip = ppdist.predict_totals(fitted, rasters, draws=20, bounds=[WEST, 0, WEST + 200, 1e7], client=client)
        cells = ppdist.predict_totals(fitted, cells=pixels, area=1, draws=20)
    with pytest.warns(ppdist.InputWarning):
        with_gaps = pd.concat([pixels, pixels.assign(tall=np.nan)])
        half_mapped = ppdist.predict_totals(fitted, cells=with_gaps, area=1, draws=20)
    assert half_mapped.loc[0, ["mapped_share", "inapplicable_share"]].tolist() == pytest.approx([0.5, share])
    assert whole["inapplicable_share"].item() == pytest.approx(share, abs=0.03)  # from a sample of its pixels
    assert strip["inapplicable_share"].item() == pytest.approx(1 - float(mapped["applicable"][:, :10].mean()))
    assert cells["inapplicable_share"].item() == pytest.approx(share)


def test_values_between_those_of_a_rounded_covariate_are_inside(client):
    plots = stands(600, 0).round({"tall": 0})
    posterior = ppdist.fit(ppdist.Model("biomass ~ tall", process="none"), plots, client=client, **QUICK)
    sites = plots[:3].assign(tall=[10.5, 20.3, 50])
    assert ppdist.predict(posterior, sites, applicability=True)["applicable"].values.tolist() == [1, 1, 0]


def test_categories_and_two_parts_have_an_area_too(client):
    plots = stands(300, 0).assign(kind=lambda own: np.where(own["tall"] > 20, "fir", "aspen"))
    plots["biomass"] = (plots["biomass"] + 60 * (plots["kind"] == "fir")).clip(5) - 5
    model = ppdist.Model("sqrt(biomass) ~ tall + kind", process="none", zeros=True, zeros_formula="~ cover")
    posterior = ppdist.fit(model, plots, client=client, **QUICK)
    sites = plots[:2].assign(tall=35, cover=84, kind=["fir", "aspen"])
    assert ppdist.predict(posterior, sites, applicability=True)["applicable"].values.tolist() == [1, 0]


def test_it_is_refused_where_it_has_no_meaning(posterior, plots, client):
    with pytest.raises(ppdist.InputError, match="this prediction has none"):
        ppdist.predict(posterior, plots, quantity="effect", applicability=True)
    model = ppdist.Model("height ~ elev", process="none")
    with pytest.raises(ppdist.InputError, match="keeps no plots"):
        ppdist.predict(ppdist.fit(model, plots, confidential=True, client=client, **QUICK), plots, applicability=True)
