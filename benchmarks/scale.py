"""Two workers against one, memory at 100 million pixels, planning 10 billion, and Dask's cost for each tile."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.harness import BCEF, BCEF_FIT, DATA, cluster, conclude, cover_raster, peak_mib, ppdist, report

WEST, NORTH = 269_500 - 1_000_000, 1_651_500 + 1_000_000


def mapped(folder, raster, workers, *options):
    """Seconds, the peak MiB of each kind of process, and the CPU seconds of the scheduler and of the client."""
    with cluster(folder, workers) as (address, (scheduler, *others)):
        command = "map", folder / "fit.zarr", "--out", folder / "map.zarr", "--overwrite", "--scheduler", address
        ppdist(*command, folder / "300.tif", "--tile", 100)  # so that every worker has loaded its libraries
        own, began = psutil.Process(), sum(psutil.Process(scheduler.pid).cpu_times()[:2])
        children = sum(own.cpu_times()[2:4])
        seconds, client = ppdist(*command, raster, *options)
        cpu = sum(psutil.Process(scheduler.pid).cpu_times()[:2]) - began, sum(own.cpu_times()[2:4]) - children
        return seconds, {"client": client, "scheduler": peak_mib(scheduler), "worker": max(map(peak_mib, others))}, cpu


def speed_and_memory(folder):
    medium, large = cover_raster(folder / "medium.tif", 6144), folder / "10000.tif"
    one, two = (mapped(folder, medium, workers)[0] for workers in (1, 2))
    report("Seconds for 38 million pixels on one worker", one)
    report("    on two", two)
    report("Two workers against one", one / two, least=1.8)
    seconds, after, _ = mapped(folder, large, 2)
    report("Seconds for 100 million pixels on two workers", seconds)
    before = mapped(folder, cover_raster(folder / "small.tif", 3162), 2)[1]
    for name in after:
        report(f"Peak MiB at 100 million pixels: {name}", after[name], most=1024)
        report("    over the peak at 10 million", after[name] / before[name], most=1.2)


def cost_per_tile(folder):
    """From the difference between many small tiles and few, which leaves out all that is done once."""
    raster = cover_raster(folder / "tiles.tif", 960)
    few, many = (mapped(folder, raster, 2, "--tile", tile, "--draws", 10)[2] for tile in (96, 24))
    for name, less, more in zip(("scheduler", "client"), few, many, strict=True):
        report(f"Milliseconds of the {name}'s CPU for each tile", 1000 * (more - less) / (40**2 - 10**2))


def planning(folder):
    box = 'xSize="10000" ySize="10000"'
    sources = []
    for number in range(100):
        (folder / f"part{number}.tif").hardlink_to(folder / "10000.tif")
        sources.append(
            f'<SimpleSource><SourceFilename relativeToVRT="1">part{number}.tif</SourceFilename>'
            f'<SrcRect xOff="0" yOff="0" {box}/><DstRect xOff="{number % 10}0000" yOff="{number // 10}0000" {box}/>'
            "</SimpleSource>"
        )
    (folder / "PTC.vrt").write_text(
        f'<VRTDataset rasterXSize="100000" rasterYSize="100000"><SRS>EPSG:3338</SRS>'
        f"<GeoTransform>{WEST},20,0,{NORTH},0,-20</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{"".join(sources)}</VRTRasterBand></VRTDataset>'
    )
    (folder / "job.toml").write_text(
        f"[model]\nformula = 'FCH ~ PTC'\n[fit]\nplots = '{DATA / BCEF['plots']}'\ncrs = 'EPSG:3338'\n"
        "out = 'huge-fit.zarr'\n[map]\nrasters = 'PTC.vrt'\nout = 'huge.zarr'\n"
    )
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "ppdist", "run", folder / "job.toml", "--dry-run"], check=True)
    report("Seconds for the dry run of a 10-billion-pixel VRT", time.perf_counter() - began, most=30)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        ppdist(*BCEF_FIT, "--draws", 200, "--out", home / "fit.zarr")
        for side in (300, 10_000):
            cover_raster(home / f"{side}.tif", side)
        for part in (planning, cost_per_tile, speed_and_memory):
            part(home)
    conclude()
