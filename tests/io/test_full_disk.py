"""A full disk, or a place that cannot be written, costs no finished work and is named."""

import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil

import ppdist
from ppdist.io.files.location import Location
from ppdist.jobs.mapping import tiles
from tests.making import CRS, assert_within_sds, command, make_layers, make_plots, stacked, write_raster

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def files_limited_to(size):
    """The kernel then fails every write past this size, GDAL's too, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def run(posterior, rasters, client, tmp_path):
    def run(store=tmp_path / "map.tif", **options):
        return ppdist.predict_raster(posterior, rasters, store=store, draws=60, client=client, **options)

    return run


def test_a_geotiff_that_does_not_fit_keeps_its_tiles(run, reference_map, tmp_path, monkeypatch):
    run(tmp_path / "whole.tif")
    size = (tmp_path / "whole.tif").stat().st_size
    copy = rasterio.shutil.copy
    with files_limited_to(2 * size), pytest.raises(OSError, match="no space"):  # in the uncompressed TIFF
        run()
    monkeypatch.setattr(tiles, "predict_tile", None)
    for limit in (size // 2, size - 100):

        def limited_copy(*given, limit=limit, **options):
            with files_limited_to(limit):
                copy(*given, **options)

        with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
            patch.setattr(rasterio.shutil, "copy", limited_copy)
            run()
        assert not (tmp_path / "map.tif").exists()
    (tmp_path / "map.tif.partial.zarr/.scratch-of-a-killed-job").mkdir()
    assert_within_sds(stacked(run()), stacked(reference_map), 1e-5)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.tif", "whole.tif"]


def test_a_store_or_a_file_that_does_not_fit_says_so(run, client, tmp_path):
    (tmp_path / "page.html").write_bytes(b"the earlier page")
    with files_limited_to(5000):
        with pytest.raises(OSError, match="no space to write .*map.zarr"):
            run(tmp_path / "map.zarr")
        with pytest.raises(OSError, match="no space to write .*fit.zarr"):
            model = ppdist.Model("height ~ elev", knots=12)
            ppdist.fit(model, make_plots(), crs=CRS, store=tmp_path / "fit.zarr", draws=100, client=client)
        with pytest.raises(OSError, match="no space to write .*page.html"):
            Location.of(tmp_path / "page.html").write(bytes(6000))
    assert (tmp_path / "page.html").read_bytes() == b"the earlier page"
    assert not list(tmp_path.rglob("*.partial"))


def test_an_output_that_cannot_be_written_is_refused_before_the_work(run, posterior, tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "predict_tile", None)
    (tmp_path / "file").touch()
    with pytest.raises(ppdist.InputError, match="map.tif cannot be written, because .*file is not a folder"):
        run(tmp_path / "file/deeper/map.tif")
    said = command("predict", posterior.store, "unread.csv", "--out", tmp_path / "file/sites.csv", code=2)
    assert "sites.csv cannot be written" in said
    with files_limited_to(0), pytest.raises(OSError, match="no space to write .*report.html"):
        ppdist.write_report(posterior, tmp_path / "report.html", map="unread.zarr")
    with files_limited_to(0), pytest.raises(OSError, match="no space to write memory://scratch/map.tif in /"):
        run("memory://scratch/map.tif")


@pytest.mark.thorough
def test_a_full_disk_at_any_point_of_a_geotiff_loses_nothing(posterior, tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    mounting = [*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run(mounting, capture_output=True).returncode:
        pytest.skip("this system lets no test mount a small disk")
    shutil.copytree(posterior.store, tmp_path / "fit.zarr")
    for name, layer in make_layers().items():
        write_raster(tmp_path / f"{name}.tif", np.tile(layer, (2, 3)))
    script = [sys.executable, "-m", "tests.io.small_disk", tmp_path, "20"]
    done = subprocess.run([*private, *script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seen = json.loads((tmp_path / "seen.json").read_text())
    failed = [trial for trial in seen["trials"] if trial["status"]]
    assert len(failed) >= 20
    for trial in failed:
        assert trial["status"] == 1 and "Error: There is no space" in trial["said"] and not trial["placed"], trial
    for trial in seen["trials"]:
        assert (trial["rerun"], trial["redone"], trial["same"], trial["left"]) == (0, 0, True, ["map.tif"]), trial
    stages = {trial["finished"] for trial in failed}
    assert {0, seen["tiles"]} < stages  # before the first tile, among the tiles, and after the last
    assert any("Warning: Writing the GeoTIFF may take" in trial["said"] for trial in failed)
