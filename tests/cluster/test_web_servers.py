"""Rasters and stores behind HTTP, on a server that gives no listings and can be made to fail."""

import email.utils
import http.server
import os
import threading

import numpy as np
import pytest
import rasterio
import rioxarray

import ppdist
from ppdist.io.files import retries
from tests.making import make_layers, open_stack, write_raster

VALUES = np.arange(12, dtype="int16").reshape(3, 4)
WHOLE = slice(0, 3), slice(0, 4)
MASKED = np.where(VALUES > 2, VALUES, np.nan)


class Files(http.server.BaseHTTPRequestHandler):
    """Serves the files of `server.folder`. `server.fault(path, query)` may return a status with which to fail."""

    def do_GET(self):
        path, _, query = self.path.partition("?")
        file = self.server.folder / path.lstrip("/")
        if status := self.server.fault(path, query) or (not file.is_file() and self.server.absent):
            return self.send_error(status)
        content = file.read_bytes()
        if wanted := self.headers.get("Range"):
            start, _, end = wanted.removeprefix("bytes=").partition("-")
            content = content[int(start) : int(end) + 1 if end else None]
        self.send_response(206 if wanted else 200)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Last-Modified", email.utils.formatdate(file.stat().st_mtime, usegmt=True))
        self.end_headers()
        return self.wfile.write(content * (self.command == "GET"))

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web(tmp_path):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Files)
    server.folder, server.fault, server.absent = tmp_path, lambda path, query: None, 404
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def masked(tmp_path):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(write_raster(tmp_path / "a.tif", VALUES), "r+") as file,
    ):
        file.write_mask(VALUES > 2)
    return tmp_path / "a.tif"


def read(source, name="a"):
    return open_stack(source, [name]).read(WHOLE)[name]


def test_a_failing_sidecar_is_retried_and_never_taken_for_no_mask(web, masked, monkeypatch):
    failures = [503, 429]
    web.fault = lambda path, query: path.endswith(".msk") and failures and failures.pop()
    np.testing.assert_array_equal(read(f"{web.url}/a.tif"), MASKED)
    assert not failures
    monkeypatch.setattr(retries, "RETRY_SECONDS", 0)
    web.fault = lambda path, query: path.endswith(".msk") and 503
    with pytest.raises(OSError, match="a.tif.msk keeps failing: HTTP 503"):
        read(f"{web.url}/a.tif")


@pytest.mark.parametrize("refusal", [403, 404])
def test_a_sidecar_gets_the_token_of_its_raster(web, masked, refusal):
    web.fault = lambda path, query: query != "token=hush" and refusal
    np.testing.assert_array_equal(read(f"{web.url}/a.tif?token=hush"), MASKED)


def test_a_refused_sidecar_is_absent_only_where_every_absent_name_is_refused(web, masked):
    web.fault = lambda path, query: path.endswith(".msk") and 403
    with pytest.raises(ppdist.InputError, match="Access to .*a.tif.msk was refused"):
        read(f"{web.url}/a.tif")
    web.fault, web.absent = lambda path, query: None, 403
    np.testing.assert_array_equal(read(f"{web.url}/a.tif"), MASKED)
    masked.with_name("a.tif.msk").unlink()
    np.testing.assert_array_equal(read(f"{web.url}/a.tif"), VALUES)


@pytest.mark.parametrize("absent", [403, 404])
@pytest.mark.parametrize(("zarr_format", "consolidated"), [(2, False), (2, True), (3, False), (3, True)])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_opens_without_listings(web, tmp_path, zarr_format, consolidated, absent):
    array = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).squeeze(drop=True)
    array.to_dataset(name="b").to_zarr(tmp_path / "more.zarr", zarr_format=zarr_format, consolidated=consolidated)
    web.absent = absent
    np.testing.assert_array_equal(read(f"{web.url}/more.zarr#b", "b"), VALUES)


def test_a_fit_is_read_and_a_changed_raster_is_noticed_by_its_time(web, posterior, rasters, client, tmp_path):
    (tmp_path / "fit.zarr").symlink_to(posterior.store)
    elev = make_layers()["elev"]

    def run(seconds):
        os.utime(write_raster(tmp_path / "elev.tif", elev), (seconds, seconds))
        sources = [f"{web.url}/elev.tif", rasters[1]]
        return ppdist.predict_raster(f"{web.url}/fit.zarr", sources, draws=10, store=tmp_path / "m.zarr", client=client)

    assert run(1e9).attrs["mapped_pixels"] == run(1e9).attrs["mapped_pixels"] == np.isfinite(elev).sum()
    elev[-1, -1] += 1  # the size stays, and so do the pixels that a fingerprint samples
    with pytest.raises(ppdist.InputError, match="rasters.*`overwrite=True`"):
        run(1.1e9)


def test_an_unsupported_scheme_is_named():
    with pytest.raises(ppdist.InputError, match="the scheme 'htps' is not supported"):
        read("htps://127.0.0.1/a.tif")
