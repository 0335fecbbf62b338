"""Whole fits and maps, beside those of an earlier commit, in alternation on one core.

Give the commit as the argument, as in `python -m benchmarks.against_revision 47fa128`.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import BCEF, BCEF_FIT, DATA, conclude, cover_raster, hemlock_fit, report, use_one_core
from ppdist import open_posterior

ROUNDS = 3
RELEASE = "47fa128"  # against which the speed of chains is judged
ROOT = Path(__file__).resolve().parents[1]


def seconds(checkout, arguments):
    """Time one command with the package of this checkout, which Python finds in its working folder."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "ppdist", *map(str, arguments), "--overwrite"]
    subprocess.run(command, cwd=checkout, check=True, capture_output=True)
    return time.perf_counter() - began


def commands(folder, out):
    """Each command by its name, with the arguments that make it small enough to do no more than compile its code."""
    large, small = folder / "large.tif", folder / "small.tif"
    sharp = ["fit", DATA / BCEF["plots"], "--formula", "FCH ~ PTC", "--process", "nearest", "--knots", 25]
    few = ["--chains", 1, "--draws", 10]
    return {
        "Gaussian fit by MCMC": ([*BCEF_FIT, "--chains", 2, "--draws", 500, "--out", out / "fit.zarr"], few),
        "Presence by MCMC": ([*hemlock_fit(folder), "--out", out / "other.zarr"], few),
        "Nearest fit by Laplace": ([*sharp, "--method", "laplace", "--out", out / "sharp.zarr"], few),
        "Map": (["map", out / "fit.zarr", large, "--out", out / "map.zarr"], ["--grid", small]),
        "Nearest map": (["map", out / "sharp.zarr", small, "--out", out / "map.zarr"], ["--resolution", 200]),
    }


def checked_out(revision, folder):
    """A new folder within `folder` that holds the package as it was at this commit."""
    earlier = Path(tempfile.mkdtemp(dir=folder))
    archive = subprocess.run(["git", "archive", revision, "ppdist"], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
    return earlier


def ess_per_second(revision, fit_arguments, folder):
    """The smallest bulk ESS of a fit by the package as it was at this commit, over the seconds of its whole command."""
    earlier, store = checked_out(revision, folder), folder / f"{revision}.zarr"
    warm_up = ["fit", DATA / "bartlett.csv", "--knots", 9, "--formula", "BE ~ 1", "--chains", 1, "--draws", 10]
    for more in ([], ["--formula", "EH ~ 1", "--method", "laplace"]):  # these compile its code
        seconds(earlier, [*warm_up, *more, "--out", store])
    took = seconds(earlier, [*fit_arguments, "--out", store])
    return open_posterior(store).summary()["ess_bulk"].min() / took


def main(folder, revision):
    earlier = checked_out(revision, folder)
    cover_raster(folder / "large.tif", 1500)
    cover_raster(folder / "small.tif", 300)
    use_one_core()
    both = {earlier: commands(folder, folder / "before"), ROOT: commands(folder, folder / "after")}
    for name in both[ROOT]:
        for checkout, listed in both.items():
            arguments, smaller = listed[name]
            seconds(checkout, [*arguments, *smaller])
        rounds = [[seconds(checkout, listed[name][0]) for checkout, listed in both.items()] for _ in range(ROUNDS)]
        before, after = map(min, zip(*rounds, strict=True))
        report(f"{name}: {after:.1f} s, over the {before:.1f} s of {revision}", after / before, most=1.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1])
    conclude()
