import numpy as np
import pytest

import ppdist
from ppdist.io.posterior import stored_fit
from tests import oracles
from tests.making import VARIABLES, assert_within_sds, make_plots, stacked


def test_predictions_have_the_moments_of_the_dense_mixture(posterior):
    sites = make_plots(40, seed=4)
    plots = make_plots()
    fit = stored_fit(posterior)
    scaled = (sites["elev"] - plots["elev"].mean()) / plots["elev"].std()
    design = np.column_stack([np.ones(40), scaled, sites["soil"] == 2, sites["soil"] == 3])
    (draws,) = fit.draws.with_one_noise().processes
    mean, sd = oracles.field("modified", sites[["x", "y"]], fit.model.knots.T, draws)
    mean += design @ fit.draws.beta.T
    spread = np.sqrt(mean.var(axis=1) + (sd**2).mean(axis=1))
    found = ppdist.predict(posterior.store, sites, draws=8000)
    assert list(found.data_vars) == VARIABLES
    assert_within_sds(stacked(found)[:2], np.array([mean.mean(axis=1), spread]), 4.5 / np.sqrt(2 * 8000))
    assert_within_sds(stacked(found), stacked(ppdist.predict(posterior, sites, draws=8000, exact=True)), 0.01)


def test_sites_that_cannot_be_predicted_keep_their_rows(posterior):
    sites = make_plots(6, seed=4).assign(mean="kept")
    whole = ppdist.predict(posterior, sites, draws=50)
    sites.loc[1, "elev"] = np.nan
    sites.loc[4, "soil"] = 9
    with pytest.warns(ppdist.InputWarning) as caught:
        found = ppdist.predict(posterior, sites, draws=50)
    assert "row 1: 1 sites have missing" in str(caught[0].message)
    assert "row 4: 1 sites have a category" in str(caught[1].message)
    assert_within_sds(stacked(found), np.where(np.isin(range(6), [1, 4]), np.nan, stacked(whole)), 1e-5)
    assert found["mean_input"].to_numpy().tolist() == ["kept"] * 6


def test_no_usable_site_and_far_sites(posterior):
    sites = make_plots(3)
    with pytest.warns(ppdist.InputWarning, match="3 sites have missing"):
        assert ppdist.predict(posterior, sites.assign(x=np.nan))["mean"].isnull().all()
    with (
        pytest.warns(ppdist.InputWarning, match="two swapped"),
        pytest.warns(ppdist.InputWarning, match="far from.*seem swapped"),
    ):
        ppdist.predict(posterior, sites, coords=("y", "x"))
    with pytest.raises(ppdist.InputError, match="no column 'soil'"):
        ppdist.predict(posterior, sites.drop(columns="soil"))


def test_an_index_of_plot_names_is_kept(posterior):
    found = ppdist.predict(posterior, make_plots(2).set_axis(["north", "south"]), draws=10)
    assert found["site"].to_numpy().tolist() == ["north", "south"]
