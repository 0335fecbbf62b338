"""The national inventory's sharp map and totals on one core, beside a plain copy of as many bands.

Each time is that of a whole call, with the set-up of its predictor, and without Python's start.
"""

import itertools
import time
from contextlib import ExitStack

import numpy as np
import rasterio
import zarr

import ppdist
from benchmarks import inventory
from benchmarks.harness import conclude, report, use_one_core, working_folder
from benchmarks.scoring import BANDS, largest_gap
from ppdist.cluster.clients import connect
from ppdist.defaults import TILE
from ppdist.io.stores.integrity import COMPRESSORS

SIDE = 5120
ROUNDS = 2
FITS = {
    "biomass": ("biomass", {}),
    "anisotropic": ("biomass", {"anisotropic": True}),
    "presence": ("presence", {}),
    "counts": ("counts", {}),
    "two parts": ("timber", {"zeros": True}),
}


def plain_copy(rasters, store):
    """Read all eight bands and write five of them, with the map's chunks and codec."""
    root = zarr.open_group(store, mode="w")
    layout = {"shape": (SIDE, SIDE), "chunks": (TILE, TILE), "dtype": "float32", "compressors": COMPRESSORS}
    arrays = [root.create_array(name, **layout) for name in BANDS]
    with ExitStack() as files:
        datasets = [files.enter_context(rasterio.open(path)) for path in sorted(rasters.iterdir())]
        for top, left in itertools.product(range(0, SIDE, TILE), repeat=2):
            bands = [dataset.read(1, window=((top, top + TILE), (left, left + TILE))) for dataset in datasets]
            for array, band in zip(arrays, bands, strict=False):
                array[top : top + TILE, left : left + TILE] = band


def microseconds(work):
    began = time.perf_counter()
    work()
    return 1e6 * (time.perf_counter() - began) / SIDE**2


def main(folder, client):
    rasters = inventory.write_rasters(folder / "rasters", SIDE)
    plots = inventory.plots()
    fits = {
        name: inventory.fit(plots, response, folder / f"{name}.zarr", client, **options)
        for name, (response, options) in FITS.items()
    }
    use_one_core()
    zones = inventory.zones(SIDE, 100)
    seeds = itertools.count()  # a new seed keeps a worker from using the predictor of an earlier call

    def mapped(name, out="map.zarr", **options):
        options |= {"store": folder / out, "seed": next(seeds), "overwrite": True}
        return ppdist.predict_raster(fits[name], rasters, client=client, **options)

    def totals(**options):
        return ppdist.predict_totals(fits["biomass"], rasters, zones=zones, seed=next(seeds), client=client, **options)

    box = (*inventory.CENTRE, *inventory.CENTRE + 40 * inventory.PIXEL)
    for name in fits:  # which also compiles
        found, again = (mapped(name, bounds=box).compute(scheduler="synchronous") for _ in range(2))
        exact = mapped(name, bounds=box, exact=True).compute(scheduler="synchronous")
        report(f"{name}: largest move with another seed, in SDs", largest_gap(again, found), most=0.02)
        report(f"{name}: largest gap to --exact, in SDs", largest_gap(found, exact, name == "counts"), most=0.01)
    ppdist.predict_totals(fits["biomass"], rasters, bounds=box, client=client)

    work = {"copy": lambda: plain_copy(rasters, folder / "copy.zarr")}
    work |= {name: lambda name=name: mapped(name) for name in fits}
    work |= {"COG": lambda: mapped("biomass", "map.tif"), "totals": totals}
    work["applicability"] = lambda: mapped("biomass", applicability=True)
    rounds = [[microseconds(each) for each in work.values()] for _ in range(ROUNDS)]
    cost = dict(zip(work, np.min(rounds, axis=0), strict=True))
    for name, value in cost.items():
        report(f"{name}: microseconds for a pixel", value)
    report("The map over the plain copy", cost["biomass"] / cost["copy"], most=8)
    limits = {"COG": 2.5, "presence": 3, "counts": 3, "two parts": 4, "anisotropic": 2, "totals": 3, "applicability": 3}
    for name, most in limits.items():
        report(f"{name}: over the map", cost[name] / cost["biomass"], most=most)


if __name__ == "__main__":
    with working_folder() as home, connect(workers=1) as local:
        main(home, local)
    conclude()
