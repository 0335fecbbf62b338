"""What the benchmarks share: the reference fit, rasters, child processes and verdicts."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

DATA = Path(os.environ.get("PPDIST_DATA") or sys.exit("Set PPDIST_DATA to the folder of real data.")).resolve()
REFERENCE = json.loads((DATA / "reference.json").read_text())
BCEF, HEMLOCK = REFERENCE["bcef"], REFERENCE["hemlock"]
HEMLOCK_FORMULA = "TSCA ~ MIN + MAX + SUP + WIP + AET + DEF"
BCEF_FIT = ["fit", DATA / BCEF["plots"], "--knots", DATA / BCEF["knots"], *BCEF["arguments"]]
_missed = []


def hemlock_fit(folder):
    """The arguments of the reference fit, whose plots it writes to `folder`."""
    lines = (DATA / HEMLOCK["plots"]).read_text().splitlines(keepends=True)
    (folder / "plots.csv").write_text("".join(lines[: 1 + HEMLOCK["first_rows"]]))
    return ["fit", folder / "plots.csv", "--knots", DATA / HEMLOCK["knots"], *HEMLOCK["arguments"]]


def use_one_core():
    """For this process and all that it starts."""
    from threadpoolctl import threadpool_limits

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)


def start(module, *arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    return subprocess.Popen([sys.executable, "-m", module, *map(str, arguments)], **options)


def peak_mib(process):
    """The most memory that a running process has held. Zero once it has ended."""
    for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) / 1024
    return 0.0


def ppdist(*arguments):
    """Run a whole command. Returns its seconds and its peak memory in MiB."""
    began, peak = time.perf_counter(), 0.0
    process = start("ppdist", *arguments)
    while process.poll() is None:
        peak = max(peak, peak_mib(process))
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"ppdist {' '.join(map(str, arguments))} exited with {process.returncode}")
    return time.perf_counter() - began, peak


@contextmanager
def cluster(folder, workers):
    """`dask scheduler` and one-thread `dask worker` processes on loopback. Yields the address and the processes."""
    from distributed import Client

    file = folder / f"scheduler-{time.time_ns()}.json"
    shared = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [start("dask", "scheduler", "--port", 0, *shared)]
    processes += [start("dask", "worker", "--nthreads", 1, "--no-nanny", *shared) for _ in range(workers)]
    try:
        with Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(workers, timeout=60)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cover_raster(path, side):
    """Tree cover at every one of side² pixels of 20 m, centred on the Bonanza Creek plots."""
    transform = Affine(20, 0, 269_500 - 10 * side, 0, -20, 1_651_500 + 10 * side)
    rng, columns = np.random.default_rng(0), np.arange(side)
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1}
    with rasterio.open(path, "w", "GTiff", side, side, 1, "EPSG:3338", transform, "float32", **layout) as dataset:
        dataset.descriptions = ("PTC",)
        for top in range(0, side, 256):
            rows = np.arange(top, min(top + 256, side))[:, None]
            cover = 60 + 25 * np.sin(rows / 37) * np.cos(columns / 53) + rng.uniform(-15, 15, (len(rows), side))
            dataset.write(cover.astype("float32"), 1, window=((top, top + len(rows)), (0, side)))
    return path


@contextmanager
def working_folder():
    """The folder that the script's first argument names, whose fits serve the next run, or else a temporary one."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch).resolve()
        folder.mkdir(exist_ok=True)
        yield folder


def report(what, value, *, least=-np.inf, most=np.inf):
    target = f"at least {least:g}" if least > -np.inf else f"at most {most:g}" if most < np.inf else ""
    met = least <= value <= most
    print(f"{what:<76}{value:>10.4g}  {target}{'' if met else '  MISSED'}", flush=True)
    if not met:
        _missed.append(what)


def conclude():
    sys.exit(f"Missed: {'; '.join(_missed)}" if _missed else 0)
