"""One job, with everything in a bucket, and what can be done to it while it runs."""

import numpy as np
import rasterio
import xarray as xr

from tests.cluster.rig import wait_for
from tests.making import CRS, VARIABLES

JOB = f"""
[model]
formula = "height ~ scale(elev) + C(soil)"
knots = 12

[fit]
plots = "plots.csv"
crs = "{CRS}"
draws = 200
out = "fit.zarr"

[map]
rasters = ["elev.tif", "soil.tif"]
draws = 60
tile = 64
out = "MAP"
"""


class Trial:
    def __init__(self, cluster, inputs, out="map.zarr"):
        self.cluster, self.s3, self.out, self.clients = cluster, cluster.s3, out, []
        self.bucket = self.s3.bucket(*inputs)
        self.s3.files.pipe_file(f"{self.bucket}/job.toml", (JOB.replace("MAP", out) + cluster.section()).encode())

    def url(self, name):
        return f"s3://{self.bucket}/{name}"

    def start(self):
        self.clients.append(self.cluster.start("client", "ppdist", "run", self.url("job.toml")))
        return self.clients[-1]

    def run(self, code=0):
        client = self.start()
        assert client.wait(300) == code, client.log()
        return client.log()

    def wait_until(self, stage, records):
        """Until the fit or the map has finished so many pieces."""
        client = self.clients[-1]
        wait_for(lambda: self.finished(stage) >= records or client.poll() is not None)
        assert client.poll() is None, client.log()

    def finished(self, stage):
        return len(self.s3.records(f"{self.bucket}/{stage}"))

    def redone(self):
        return sum(count - 1 for count in self.s3.records(self.bucket).values())

    def results(self):
        """The draws and the map, read without ppdist."""
        options = {"endpoint_url": self.s3.url, "key": "rig", "secret": "rig", "use_listings_cache": False}
        draws = xr.open_zarr(self.url("fit.zarr"), group="posterior", storage_options=options, chunks=None).load()
        if self.out.endswith(".zarr"):
            dataset = xr.open_zarr(self.url(self.out), storage_options=options, chunks=None)
            assert dataset.attrs["complete"]
            return draws, np.array([dataset[name] for name in VARIABLES])
        assert not self.s3.files.exists(f"{self.bucket}/{self.out}.partial.zarr")
        with rasterio.MemoryFile(self.s3.files.cat_file(f"{self.bucket}/{self.out}")) as file, file.open() as dataset:
            return draws, dataset.read()
