"""Ctrl-C and SIGTERM for each command, at moments from its imports to its last write, on the demo's files.

Name some of the commands as arguments to try only those.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.harness import conclude, ppdist, report, start

FORMULA = "sqrt(biomass) ~ poly(elevation, 2) + cover + C(soil)"
JOB = f"""
[model]
formula = "{FORMULA}"
[fit]
plots = "../demo/plots.csv"
crs = "EPSG:32633"
out = "fit.zarr"
[map]
rasters = "../demo/covariates.tif"
out = "map.tif"
[cluster]
workers = 5
"""
FIT, RASTER = "../demo/fit.zarr", ("--raster", "../demo/covariates.tif")
COMMANDS = {
    "fit": ["../demo/plots.csv", "--formula", FORMULA, *RASTER, "--crs", "EPSG:32633", "--out", "fit.zarr"],
    "map": [FIT, "../demo/covariates.tif", "--out", "map.tif"],
    "totals": [FIT, "../demo/covariates.tif", "--out", "totals.csv"],
    "predict": [FIT, "../demo/plots.csv", *RASTER, "--out", "sites.csv"],
    "validate": [FIT, "--workers", 5],  # so many cores get a process each
    "compare": [FIT, "../other.zarr"],
    "report": [FIT, "--map", "../demo/map.tif", "--out", "report.html"],
    "demo": [],
    "run": ["job.toml"],
}
SECONDS = (0.3, 1.5, 3, 5, 8, 13)
# A command stays this long in Numba's compiler when its cache is empty.
COMPILING_SECONDS = 9
GEOTIFF = "**/.scratch-*/cog.tif*"


def interrupt(folder, command, number, moment, *, cold=False):
    """Send a signal after so many seconds, or once a pattern matches a file.

    Returns the seconds until the command had ended, and what went wrong. None if it had ended before.
    """
    for name in ("work", "tmp", "numba"):
        shutil.rmtree(folder / name, ignore_errors=True)
    work = folder / "work"
    work.mkdir()
    (folder / "tmp").mkdir()
    (work / "job.toml").write_text(JOB)
    environment = os.environ | {"TMPDIR": str(folder / "tmp")}
    if cold:
        environment["NUMBA_CACHE_DIR"] = str(folder / "numba")
    with (folder / "log").open("w") as log:
        options = {"cwd": work, "env": environment, "stderr": log, "start_new_session": True}
        process = start("ppdist", command, *COMMANDS[command], **options)
    if isinstance(moment, str):
        while process.poll() is None and not any(work.glob(moment)):
            time.sleep(0.01)
    else:
        with suppress(subprocess.TimeoutExpired):
            process.wait(moment)
    if process.poll() is not None:
        assert process.returncode == 0, (folder / "log").read_text()
        return None
    children = psutil.Process(process.pid).children(recursive=True)
    began = time.perf_counter()
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # a terminal signals the whole group
    process.wait(300)
    seconds = time.perf_counter() - began
    faults = [*(folder / "tmp").iterdir(), *work.glob("**/.scratch-*"), *work.glob("**/.*.partial")]
    faults += [child for child in children if child.is_running()]
    faults += ["a traceback"] * ("Traceback" in (folder / "log").read_text())
    faults += [f"exit status {process.returncode}"] * (process.returncode not in (0, 128 + number, -number))
    return seconds, faults


def main(folder, commands):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would hand down an ignored one
    ppdist("demo", folder / "demo")
    other = (
        "--formula",
        "sqrt(biomass) ~ cover",
        "--raster",
        folder / "demo/covariates.tif",
        "--crs",
        "EPSG:32633",
        "--method",
        "laplace",
    )
    ppdist("fit", folder / "demo/plots.csv", *other, "--out", folder / "other.zarr")
    signals = (signal.SIGINT, signal.SIGTERM)
    outcomes = []
    for command in commands:
        found = [interrupt(folder, command, signals[k % 2], moment) for k, moment in enumerate(SECONDS)]
        found.append(interrupt(folder, command, signal.SIGINT, COMPILING_SECONDS, cold=True))
        if command == "map":
            found += [interrupt(folder, command, number, GEOTIFF) for number in signals]
        stopped = [each for each in found if each is not None]
        report(f"Longest of {len(stopped)} stops of {command}, in seconds", max(each[0] for each in stopped), most=2)
        outcomes += stopped
    faults = [fault for each in outcomes for fault in each[1]]
    print(*faults, sep="\n")
    report(f"Files and processes left, tracebacks and wrong statuses, in {len(outcomes)} stops", len(faults), most=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] or COMMANDS)
    conclude()
