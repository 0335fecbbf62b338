"""A STAC API on loopback, which serves the example rasters as two items that lie side by side."""

import contextlib
import functools
import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import rioxarray
import shapely

_CONFORMANCE = [f"https://api.stacspec.org/v1.0.0/{name}" for name in ("core", "item-search")]
_ASSETS = ("elev", "cover")


@contextlib.contextmanager
def serving(folder):
    """During the block, the environment variable STAC_API holds its address."""
    responses = {}
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(_Handler, responses)) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        items = [_item(folder, half, address, responses) for half in range(2)]
        search = {"rel": "search", "type": "application/geo+json", "href": f"{address}/search", "method": "GET"}
        catalogue = {"type": "Catalog", "stac_version": "1.0.0", "id": "examples", "description": "Example rasters"}
        responses["/"] = json.dumps(catalogue | {"conformsTo": _CONFORMANCE, "links": [search]}).encode()
        responses["/search"] = json.dumps({"type": "FeatureCollection", "features": items, "links": []}).encode()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with mock.patch.dict(os.environ, STAC_API=address):
                yield
        finally:
            server.shutdown()


def _item(folder, half, address, responses):
    """The item for the western or the eastern half. Its files are added to the `responses`."""
    assets = {}
    for name in _ASSETS:
        whole = rioxarray.open_rasterio(folder / "rasters" / f"{name}.tif")
        width = whole.rio.width // 2
        part = whole.isel(x=slice(half * width, (half + 1) * width))
        part.rio.to_raster(file := folder / f".{name}{half}.tif", driver="COG")
        responses[f"/{name}{half}.tif"] = file.read_bytes()
        assets[name] = {"href": f"{address}/{name}{half}.tif", "type": "image/tiff; application=geotiff"}
    box = part.rio.transform_bounds("EPSG:4326")
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": f"half-{half}",
        "collection": "forest-covariates",
        "bbox": box,
        "geometry": shapely.geometry.mapping(shapely.box(*box)),
        "properties": {"datetime": "2020-07-01T00:00:00Z"},
        "assets": assets,
        "links": [],
    }


class _Handler(BaseHTTPRequestHandler):
    """Answers with fixed bytes for each path, or with the range of them that GDAL asks for."""

    def __init__(self, responses, *arguments):
        self._responses = responses
        super().__init__(*arguments)

    def do_GET(self):
        body = self._responses.get(self.path.partition("?")[0])
        if body is None:
            self.send_error(404)
            return
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.send_response(206 if span else 200)
        if span:
            first, last = int(span[1]), min(int(span[2]), len(body) - 1)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(body)}")
            body = body[first : last + 1]
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass
