"""Yearly totals of a trawl survey, the map of forest types, and a prediction with many kernel parameters.

They are whole commands on one core, beside commit 47fa128. Both releases work from the same fits.
"""

from benchmarks import forest_types
from benchmarks.against_revision import ROOT, checked_out, seconds
from benchmarks.harness import BCEF, DATA, conclude, ppdist, report, use_one_core, working_folder

REVISION = "47fa128"
CORNER = "700000,2372000,828000,2500000"  # a quarter of the forest
COD = ["--formula", "density ~ depth", "--time", "year", "--crs", "EPSG:32609", "--method", "laplace"]
MANY_PARAMETERS = ["--formula", "FCH ~ PTC", "--process", "nearest", "--knots", 36, "--method", "laplace"]
MANY_PARAMETERS += ["--kernel", "matern", "--anisotropic", "--two-ranges"]


def main(folder):
    ppdist("fit", DATA / "pcod.csv", *COD, "--out", folder / "pcod.zarr")
    ppdist("fit", DATA / BCEF["plots"], *MANY_PARAMETERS, "--out", folder / "canopy.zarr")
    forest_types.simulate(folder)
    varying = forest_types.MODELS["Varying coefficients"]
    ppdist("fit", folder / "plots.csv", *forest_types.FIT, *varying, "--out", folder / "types.zarr")
    earlier = checked_out(REVISION, folder)
    use_one_core()
    depth = f"depth={DATA / 'pcod_depth.tif'}"
    cases = {  # each with the arguments that make it small enough to do no more than compile, and with its target
        "Nine yearly totals of pcod.csv": (
            ["totals", folder / "pcod.zarr", depth, "--per", "km2", "--out", folder / "totals.csv"],
            ["--times", 2003, "--draws", 4],
            10,
        ),
        "Forest types at 65,536 pixels": (
            [
                "map",
                folder / "types.zarr",
                folder / "covariates.tif",
                "--bounds",
                CORNER,
                "--out",
                folder / "types-map.zarr",
            ],
            ["--resolution", 5000, "--draws", 4],
            30,
        ),
        "1,000 canopy heights, with seven covariance parameters": (
            ["predict", folder / "canopy.zarr", DATA / "bcef_holdout.csv", "--out", folder / "heights.csv"],
            ["--draws", 4],
            1,
        ),
    }
    for name, (arguments, smaller, target) in cases.items():
        for checkout in (earlier, ROOT):
            seconds(checkout, [*arguments, *smaller])
        after, before = (seconds(checkout, arguments) for checkout in (ROOT, earlier))
        report(f"{name}: {before:.0f} s by {REVISION}, over {after:.1f} s", before / after, least=target)


if __name__ == "__main__":
    with working_folder() as home:
        main(home)
    conclude()
