import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ppdist
from tests.making import SHAPE, VARIABLES, make_plots


def test_xarray_alone_opens_a_posterior_in_arvizs_layout(posterior):
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(posterior.store, engine="zarr")
    assert tree.attrs["ppdist_format"] == 2
    assert set(tree.children) == {"posterior", "sample_stats", "latent", "constant_data"}
    assert tree["posterior/beta"].dims == ("chain", "draw", "coefficient")
    assert tree["posterior/coefficient"].to_numpy().tolist() == [
        "Intercept",
        "scale(elev)",
        "C(soil)[T.2]",
        "C(soil)[T.3]",
    ]
    assert tree["latent/knot_values"].shape == (4, 200, 12)
    assert 0.5 < tree["sample_stats/accepted"].mean() < 1
    np.testing.assert_allclose(np.exp(-tree["posterior/phi"] * tree["posterior/range"]), 0.05)


def test_a_posterior_does_not_hold_the_plots(posterior):
    knots = xr.open_zarr(posterior.store, group="latent")["knots"].to_numpy()
    text = (Path(posterior.store) / "zarr.json").read_text()
    assert not any(f"{x:.1f}"[:-1] in text or x in knots for x in make_plots()["x"])


def test_xarray_alone_opens_a_map(posterior, rasters, client, tmp_path):
    ppdist.predict_raster(posterior, rasters, store=tmp_path / "map.zarr", draws=10, tile=128, client=client)
    with warnings.catch_warnings(action="error"):
        dataset = xr.open_zarr(tmp_path / "map.zarr")
    assert set(dataset.data_vars) == set(VARIABLES)
    assert dataset["mean"].shape == SHAPE and dataset["mean"].encoding["chunks"] == (128, 128)
    assert dataset["x"][0] == 500_010 and dataset["x"].attrs["standard_name"] == "projection_x_coordinate"
    assert dataset["spatial_ref"].attrs["grid_mapping_name"] == "transverse_mercator"
    assert dataset.attrs["ppdist_format"] == 2 and dataset.attrs["inputs"]["draws"] == 10


def edit_attributes(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root["attributes"])
    (store / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (shutil.rmtree, "does not exist"),
        (lambda store: (store / "zarr.json").unlink(), "not a ppdist posterior"),
        (lambda store: (store / "posterior/tau2/c/2/1").unlink(), "damaged: parts of posterior/tau2"),
        (lambda store: (store / "posterior/tau2/c/2/1").write_bytes(b"x" * 40), "damaged"),
        (lambda store: edit_attributes(store, lambda found: found.update(ppdist_format=3)), "Upgrade ppdist"),
        (
            lambda store: edit_attributes(
                store, lambda found: found["model"]["outcomes"][0].update(formula="a ~ exit(b)")
            ),
            "cannot use",
        ),
    ],
)
def test_a_store_that_is_not_whole_is_refused(posterior, tmp_path, damage, cause):
    store = shutil.copytree(posterior.store, tmp_path / "fit.zarr")
    damage(store)
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.open_posterior(store)
