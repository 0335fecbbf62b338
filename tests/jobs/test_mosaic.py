"""A map as a VRT over COGs that the workers write."""

import json
import shutil

import numpy as np
import pytest
import rasterio
from rio_cogeo import cog_validate

import ppdist
from ppdist.io.stores.maps.cog import mosaic
from tests.making import CRS, TRANSFORM, VARIABLES, command, make_counts, make_layers, stacked, write_raster


@pytest.fixture
def run(posterior, client, tmp_path, monkeypatch):
    """Maps 230 × 1,200 pixels in three parts, of which the second has no data."""
    monkeypatch.setattr(mosaic, "SMALLEST_SIDE", 512)
    layers = {name: np.tile(layer, (1, 4)) for name, layer in make_layers().items()}
    layers["elev"][:, 512:1024] = np.nan
    paths = [write_raster(tmp_path / f"{name}.tif", layer) for name, layer in layers.items()]

    def run(name="out/a & b.vrt", **options):
        options = {"store": tmp_path / name, "draws": 10, "tile": 256, "client": client} | options
        return ppdist.predict_raster(posterior, paths, **options)

    return run


def parts_in(folder):
    return sorted((folder / "out/a & b.vrt.parts").iterdir())


def test_a_mosaic_is_the_map_in_valid_cogs_and_can_be_moved(run, tmp_path):
    expected = stacked(run("map.zarr"))
    np.testing.assert_array_equal(stacked(run()), expected)
    assert [cog_validate(part, strict=True)[0] for part in parts_in(tmp_path)] == [True, True]
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    assert sorted(path.name for path in moved.iterdir()) == ["a & b.vrt", "a & b.vrt.parts"]
    with rasterio.open(moved / "a & b.vrt") as dataset:
        assert (dataset.descriptions, dataset.crs, dataset.transform) == (tuple(VARIABLES), CRS, TRANSFORM)
        np.testing.assert_array_equal(dataset.read(), expected)
    assert json.loads(command("status", moved / "a & b.vrt", "--json"))["complete"]


def test_an_interrupted_mosaic_writes_only_its_missing_parts(run, tmp_path, monkeypatch):
    write = mosaic.Conversion.write
    calls = []

    def failing_once(self, image, location):
        calls.append(location.name)
        if len(calls) == 2:
            raise ZeroDivisionError
        write(self, image, location)

    monkeypatch.setattr(mosaic.Conversion, "write", failing_once)
    with pytest.raises(ZeroDivisionError):
        run()
    assert not (tmp_path / "out/a & b.vrt").exists()
    np.testing.assert_array_equal(stacked(run()), stacked(run("map.zarr")))
    assert calls[2:] == calls[1:2]


@pytest.mark.parametrize(
    "damage", [lambda part: part.unlink(), lambda part: part.write_bytes(part.read_bytes()[:9000])]
)
def test_a_damaged_part_is_named_and_overwriting_mends_it(run, tmp_path, damage):
    expected = stacked(run())
    part = parts_in(tmp_path)[0]
    damage(part)
    with pytest.raises(ppdist.InputError, match=part.name):
        run()
    np.testing.assert_array_equal(stacked(run(overwrite=True)), expected)


def test_overwriting_removes_the_earlier_parts_and_nothing_else(run, tmp_path):
    run()
    before = parts_in(tmp_path)
    notes = before[0].with_name("notes.tif")
    notes.write_text("mine")
    with pytest.raises(ppdist.InputError, match="already exists"):
        run(draws=12)
    run(draws=12, overwrite=True)
    after = parts_in(tmp_path)
    assert len(after) == 3 and notes in after and not set(before) & set(after)


def test_the_most_likely_class_has_a_mosaic_with_colours(rasters, client, tmp_path):
    model = ppdist.Model("kind ~ soil", family="multinomial", process="none")
    fit = ppdist.fit(model, make_counts(), crs=CRS, method="laplace", draws=20, client=client)
    found = ppdist.predict_raster(fit, rasters[1], resolution=200, store=tmp_path / "map.vrt", client=client)
    with rasterio.open(tmp_path / "map.class.vrt") as dataset:
        np.testing.assert_array_equal(dataset.read(1), found["most_likely"])
        assert len(set(dataset.colormap(1).values())) >= 3
    assert "birch" in (tmp_path / "map.class.vrt").read_text()
