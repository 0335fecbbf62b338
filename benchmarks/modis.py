"""Land-surface temperatures with cloud-sized blocks held out, beside GPBoost's Vecchia fit. Needs `gpboost`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, conclude, ppdist, report
from benchmarks.scoring import Rival, score
from ppdist import predict

BLOCK = 0.2  # degrees, or about 20 pixels
VARIANTS = {
    "36 knots": [],
    "anisotropic": ["--anisotropic"],
    "Matérn": ["--kernel", "matern"],
    "two ranges": ["--two-ranges"],
    "all three": ["--anisotropic", "--kernel", "matern", "--two-ranges"],
}


def split():
    cells = pd.read_csv(DATA / "modis_temperature.csv.gz")
    blocks = np.unique(np.floor(cells[["lon", "lat"]] / BLOCK), axis=0, return_inverse=True)[1].ravel()
    held = (np.random.default_rng(0).random(blocks.max() + 1) < 0.2)[blocks]
    return cells[~held], cells[held]


def main(folder):
    used, held = split()
    observed = held["temp"].to_numpy()
    report("Cells that are held out", len(held))
    command = ["fit", folder / "used.csv", "--formula", "temp ~ 1", "--coords", "lon,lat", "--crs", "EPSG:4326"]
    command += ["--process", "nearest", "--method", "laplace", "--out", folder / "fit.zarr", "--overwrite"]

    def ours(name, *options):
        seconds, _ = ppdist(*command, *options)
        report(f"{name}: seconds for the command", seconds)
        found = predict(folder / "fit.zarr", held, draws=200)
        return score(name, observed, found["mean"].to_numpy(), found["sd"].to_numpy()) | {"time": seconds}

    used[::200].to_csv(folder / "used.csv", index=False)
    ppdist(*command)  # compiles
    used.to_csv(folder / "used.csv", index=False)
    rival = Rival(used, ["lon", "lat"], "temp", [])
    report("GPBoost: seconds to fit", rival.seconds)
    theirs, found = score("GPBoost", observed, *rival.predict(held)) | {"time": rival.seconds}, ours("Defaults")
    for what in ("RMSE", "CRPS", "time"):
        report(f"Defaults over GPBoost: {what}", found[what] / theirs[what], most=1)
    for name, options in VARIANTS.items():
        ours(name, "--knots", 36, *options)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
