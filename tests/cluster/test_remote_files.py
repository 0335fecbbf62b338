import functools
import http.server
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely

import ppdist
from ppdist.io.files import retries
from ppdist.io.files.location import Location
from ppdist.io.tables.sources import read_table
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones.masks import PolygonBand
from tests.making import CRS, NORTH, WEST, assert_within_sds, make_plots, open_stack, stacked, write_raster

VALUES = np.arange(12, dtype="int16").reshape(3, 4)
WHOLE = slice(0, 3), slice(0, 4)


def test_a_file_system_other_than_s3(posterior, inputs, reference_map, client):
    for path in inputs:
        Location.of(f"memory://job/{path.name}").write(path.read_bytes())
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    fit = ppdist.fit(model, "memory://job/plots.csv", crs=CRS, draws=200, store="memory://job/fit.zarr", client=client)
    rasters = ["memory://job/elev.tif", "soil=memory://job/soil.tif"]
    result = ppdist.predict_raster(fit, rasters, draws=60, store="memory://job/map.tif", client=client)
    assert_within_sds(stacked(result), stacked(reference_map), 1e-5)
    assert sorted(Location.of("memory://job").names()) == ["elev.tif", "fit.zarr", "map.tif", "plots.csv", "soil.tif"]


def test_a_fault_is_never_taken_for_a_missing_mask_or_source(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_SECONDS", 0)
    monkeypatch.chdir(tmp_path)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(write_raster("part.tif", VALUES), "r+") as dataset:
        dataset.write_mask(VALUES > 2)
    rasterio.shutil.copy("part.tif", "all.vrt", driver="VRT")
    bucket = s3.bucket(*tmp_path.iterdir())
    for name, failing in (("part.tif", "part.tif.msk"), ("all.vrt", "part.tif")):
        stack = open_stack({"a": f"s3://{bucket}/{name}"}, ["a"])
        np.testing.assert_array_equal(stack.read(WHOLE)["a"], np.where(VALUES > 2, VALUES, np.nan))
        s3.fault = lambda method, path, key, failing=failing: path.endswith(failing) and 503
        with pytest.raises(OSError, match=f"{failing} keeps failing"):
            stack.read(WHOLE)
        s3.fault = None


def test_a_changed_remote_raster_has_another_fingerprint(s3, tmp_path):
    values = np.zeros((50, 50), "uint8")
    bucket, prints = s3.bucket(), []
    for corner in (0, 0, 1):
        values[0, 0] = corner
        s3.files.put_file(str(write_raster(tmp_path / "a.tif", values)), f"{bucket}/a.tif")
        prints.append(open_stack(f"s3://{bucket}/a.tif", ["a"]).fingerprint())
    assert prints[0] == prints[1] != prints[2]


def test_a_shapefile_mask_in_a_bucket(s3, tmp_path):
    box = geopandas.GeoSeries([shapely.box(WEST, NORTH - 40, WEST + 20, NORTH)], crs=CRS)
    box.to_crs(4326).to_file(tmp_path / "mask.shp")
    grid = open_stack(write_raster(tmp_path / "a.tif", VALUES), ["a"]).grid
    mask = PolygonBand.of(Polygons.of(f"s3://{s3.bucket(*tmp_path.iterdir())}/mask.shp", ""), grid)
    assert np.argwhere(mask.read(WHOLE, None)).tolist() == [[0, 0], [1, 0]]


def test_a_missing_bucket_is_a_mistake(s3, client):
    with pytest.raises(ppdist.InputError, match="no-such-bucket.* cannot be written"):
        ppdist.fit(ppdist.Model("height ~ 1"), make_plots(), store="s3://no-such-bucket/fit.zarr", client=client)


def test_the_secret_in_a_url_reaches_no_store_and_no_message(posterior, rasters, client, tmp_path):
    class Signed(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            if not self.path.endswith("?token=hush"):
                return self.send_error(404)
            if "Range" not in self.headers:
                return super().send_head()
            start, end = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            part = rasters[0].read_bytes()[start : end + 1]
            self.send_response(206)
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            self.wfile.write(part)

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Signed, directory=rasters[0].parent))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        url = f"http://127.0.0.1:{server.server_port}/elev.tif?token=hush"
        result = ppdist.predict_raster(posterior, [url, rasters[1]], draws=10, store=tmp_path / "m.zarr", client=client)
        assert result.attrs["mapped_pixels"] > 60_000
        assert not any(b"hush" in path.read_bytes() for path in tmp_path.rglob("*.json"))
        assert "hush" not in repr(open_stack(url, ["elev"]))
        with pytest.raises(ppdist.InputError, match="absent.tif does not exist") as caught:
            open_stack(url.replace("elev", "absent"), ["elev"])
        assert "hush" not in str(caught.value)
    finally:
        server.shutdown()


def test_a_folder_of_rasters_with_zarr_and_a_workbook(s3, tmp_path):
    array = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).squeeze(drop=True)
    (2 * array).to_dataset(name="b").to_zarr(tmp_path / "more.zarr", consolidated=False)
    make_plots(3).to_excel(tmp_path / "plots.xlsx", sheet_name="2020")
    bucket = s3.bucket()
    for file in filter(Path.is_file, tmp_path.rglob("*")):
        Location(f"s3://{bucket}/in/{file.relative_to(tmp_path)}").write(file.read_bytes())
    stack = open_stack(f"s3://{bucket}/in", ["a", "b"])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.crop(WHOLE))).read(WHOLE)["b"], 2 * VALUES)
    assert read_table(f"s3://{bucket}/in/plots.xlsx#2020", "plots").numbers("elev") == pytest.approx(
        make_plots(3)["elev"]
    )


def test_a_bulk_delete_that_fails_for_its_keys_leaves_nothing_of_the_old_map(s3, posterior, rasters, client):
    store, options = f"s3://{s3.bucket()}/map.zarr", {"tile": 100, "draws": 10, "client": client}
    ppdist.predict_raster(posterior, rasters, store=store, **options)
    expected = ppdist.predict_raster(posterior, rasters, **options | {"draws": 12})
    failed_before = s3.failed
    s3.fault = lambda method, path, key: method == "POST" and "/" not in path.strip("/") and 200
    found = ppdist.predict_raster(posterior, rasters, store=store, overwrite=True, **options | {"draws": 12})
    assert s3.failed > failed_before
    np.testing.assert_array_equal(stacked(found), stacked(expected))


def test_a_bucket_that_grants_only_reading_by_name(s3, tmp_path):
    bucket = s3.bucket(write_raster(tmp_path / "a.tif", VALUES))
    s3.fault = lambda method, path, key: path != f"{bucket}/a.tif" and 403
    np.testing.assert_array_equal(open_stack(f"s3://{bucket}/a.tif", ["a"]).read(WHOLE)["a"], VALUES)


def test_a_public_bucket_needs_no_credentials(s3, tmp_path):
    bucket = s3.bucket(write_raster(tmp_path / "a.tif", VALUES))
    s3.files.chmod(f"{bucket}/a.tif", "public-read")
    environment = {name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name}
    script = (
        f"from tests.making import *; print(open_stack('s3://{bucket}/a.tif', ['a']).read({WHOLE})['a'].sum().item())"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], env=environment, cwd=root, capture_output=True, text=True)
    assert done.stdout.strip() == str(float(VALUES.sum())), done.stderr
    assert {key for _, path, key in s3.served if path == f"{bucket}/a.tif"} == {"rig", None}


def test_a_mosaic_and_resumable_totals_in_a_bucket(s3, posterior, rasters, reference_map, client):
    folder = f"s3://{s3.bucket()}/mosaic"
    options = {"draws": 60, "client": client}
    for _ in range(2):  # the second call finds it there, and reads all its parts back
        found = ppdist.predict_raster(posterior, rasters, store=f"{folder}/map.vrt", **options)
    assert_within_sds(stacked(found), stacked(reference_map), 1e-5)
    totals = ppdist.predict_totals(posterior, rasters, store=f"{folder}/sums.zarr", **options)
    assert totals["mean"].item() == pytest.approx(float(found["mean"].mean()), rel=1e-5)
    assert sorted(Location.of(folder).names()) == ["map.vrt", "map.vrt.parts"]
