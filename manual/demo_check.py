"""The check of the demo's results against its truth. The tutorial runs the demo, which spares the tests a minute."""

import numpy as np
import pandas as pd
import rasterio
from matplotlib.image import imread
from rio_cogeo import cog_validate

_HECTARES_OF_A_PIXEL = 0.09


def check(folder, printed):
    assert printed.count("taken from the rasters") == 1
    assert printed.count("Warning") == 1 and "4 of 5 zones have parts with no map" in printed  # the lakes
    assert cog_validate(folder / "map.tif", strict=True)[0]
    with rasterio.open(folder / "map.tif") as result, rasterio.open(folder / "truth.tif") as source:
        truth, (mean, _, low, _, high) = source.read(1), result.read()
    land = np.isfinite(mean)
    assert land.sum() >= 1_000_000 and (truth[land] == 0).mean() > 0.1 and low[land].min() == 0
    assert 0.93 < ((low <= truth) & (truth <= high))[land].mean() < 0.985  # an interval from 0 holds all the zeros
    total, sd = pd.read_csv(folder / "totals.csv")[["total", "total_sd"]].sum()
    np.testing.assert_allclose(total, _HECTARES_OF_A_PIXEL * truth[land].sum(), atol=2 * sd)
    np.testing.assert_allclose(total, _HECTARES_OF_A_PIXEL * mean[land].sum(), rtol=0.005)
    assert imread(folder / "map.png").std() > 0.1
