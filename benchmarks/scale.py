"""A billion pixels on two workers, the memory with a hundred rasters, and the planning of ten billion.

All go through `dask scheduler` and one-thread `dask worker` processes. The rasters repeat one file for each covariate,
so that the disk has to hold only the map, which is about 17 GB.
"""

import shutil
import subprocess
import sys
import time

from benchmarks import inventory
from benchmarks.harness import cluster, conclude, peak_mib, ppdist, report, working_folder

SIDE = 5120  # of the files that are repeated
# A billion pixels within the inventory's 400 km are this many metres wide. That is fewer plots for each than at 30 m.
BILLION_SIDE, BILLION_PIXEL = 31_744, 12.5


def repeated(files, folder, side, pixel):
    """For each file, a VRT of side² pixels over the inventory, which is paved with it."""
    folder.mkdir(exist_ok=True)
    box = f'xSize="{SIDE}" ySize="{SIDE}"'
    transform = ",".join(map(str, inventory.transform(side, pixel).to_gdal()))
    for file in files:
        sources = "".join(
            f'<SimpleSource><SourceFilename>{file}</SourceFilename><SourceProperties RasterXSize="{SIDE}" '
            f'RasterYSize="{SIDE}" DataType="Float32" BlockXSize="256" BlockYSize="256"/>'
            f'<SrcRect xOff="0" yOff="0" {box}/><DstRect xOff="{left}" yOff="{top}" {box}/></SimpleSource>'
            for top in range(0, side, SIDE)
            for left in range(0, side, SIDE)
        )
        (folder / f"{file.stem}.vrt").write_text(
            f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>{inventory.CRS}</SRS>'
            f"<GeoTransform>{transform}</GeoTransform>"
            f'<VRTRasterBand dataType="Float32" band="1">{sources}</VRTRasterBand></VRTDataset>'
        )
    return folder


def mapped(folder, fit, rasters, workers):
    """The seconds of a whole command, and the peak MiB of each kind of process."""
    with cluster(folder, workers) as (address, (scheduler, *others)):
        seconds, client = ppdist("map", fit, rasters, "--out", folder / "large.zarr", "--scheduler", address)
        peaks = {"client": client, "scheduler": peak_mib(scheduler), "worker": max(map(peak_mib, others))}
    shutil.rmtree(folder / "large.zarr")
    return seconds, peaks


def planning(folder, files):
    repeated(files, folder / "huge", 100_000, 4)
    inventory.plots().to_csv(folder / "inventory.csv", index=False)
    (folder / "job.toml").write_text(
        f"[model]\nformula = 'log(biomass) ~ {inventory.TERMS}'\n[fit]\nplots = 'inventory.csv'\n"
        f"crs = '{inventory.CRS}'\nout = 'huge-fit.zarr'\n[map]\nrasters = 'huge'\nout = 'huge.zarr'\n"
    )
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "ppdist", "run", folder / "job.toml", "--dry-run"], check=True)
    report("Seconds for the dry run of ten billion pixels", time.perf_counter() - began, most=30)


def main(folder):
    files = sorted(inventory.write_rasters(folder / "rasters", SIDE).iterdir())
    fit = inventory.fit(inventory.plots(), "biomass", folder / "biomass.zarr", None).store
    planning(folder, files)

    names = [f"band{number}" for number in range(100)]
    wide = inventory.fit(inventory.plots(names), "biomass", folder / "wide.zarr", None, names).store
    seconds, peaks = mapped(folder, wide, inventory.write_rasters(folder / "hundred", 2048, names), 1)
    report("A hundred rasters: microseconds for a pixel, on one worker", 1e6 * seconds / 2048**2)
    report("A hundred rasters: the worker's peak MiB", peaks["worker"], most=1024)

    seconds, peaks = mapped(folder, fit, repeated(files, folder / "billion", BILLION_SIDE, BILLION_PIXEL), 2)
    report(f"Minutes for {BILLION_SIDE**2:,} pixels on two workers", seconds / 60)
    for name, peak in peaks.items():
        report(f"    peak MiB of the {name}", peak, most=1024)


if __name__ == "__main__":
    with working_folder() as home:
        main(home)
    conclude()
