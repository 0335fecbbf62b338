"""A simulated national inventory: 6,000 plots over 400 km, eight covariates at 30 m, and a range of 30 km."""

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from scipy.spatial.distance import cdist
from scipy.special import expit

import ppdist

PLOTS, WIDTH, PIXEL, RANGE, CRS = 6000, 400_000, 30, 30_000, "EPSG:5070"
CENTRE = np.array([0.0, 2_000_000.0])
NAMES = [f"band{number}" for number in range(8)]
TERMS = " + ".join(NAMES)
RESPONSES = {  # each with its formula's left side and its family
    "biomass": ("log(biomass)", "gaussian"),
    "presence": ("present", "binomial"),
    "counts": ("stems", "poisson"),
    "timber": ("sqrt(timber)", "gaussian"),
}


def covariate(number, x, y, rng):
    """Hills a few kilometres wide, with a texture that no codec can compress."""
    hills = np.sin(x / (900 + 310 * number) + number) * np.cos(y / (1300 + 170 * number))
    return (hills + rng.uniform(-0.5, 0.5, hills.shape)).astype("float32")


def plots(names=NAMES):
    rng = np.random.default_rng(0)
    places = CENTRE + WIDTH * rng.uniform(-0.5, 0.5, (PLOTS, 2))
    table = pd.DataFrame(places, columns=["x", "y"])
    covariates = np.array([covariate(number, *places.T, rng) for number in range(len(names))])
    process = np.linalg.cholesky(np.exp(-3 * cdist(places, places) / RANGE)) @ rng.standard_normal(PLOTS)
    signal = rng.normal(0, 0.7 / len(names) ** 0.5, len(names)) @ covariates + process
    table = pd.concat([table, pd.DataFrame(covariates.T, columns=names)], axis=1).assign(
        biomass=np.exp(4 + 0.5 * signal + rng.normal(0, 0.3, PLOTS)),
        present=rng.random(PLOTS) < expit(1.5 * signal),
        stems=rng.poisson(np.exp(1.5 + 0.5 * signal)),
    )
    return table.assign(timber=table["biomass"] * table["present"])


def fit(table, response, store, client, names=NAMES, **options):
    """Fit one of the `RESPONSES`, unless an earlier run has. The plots' last bits depend on the number of threads."""
    if store.exists():
        return ppdist.open_posterior(store)
    left, family = RESPONSES[response]
    model = ppdist.Model(f"{left} ~ {' + '.join(names)}", family=family, **{"process": "nearest"} | options)
    return ppdist.fit(model, table, crs=CRS, method="laplace", store=store, client=client)


def transform(side, pixel=PIXEL):
    return Affine(pixel, 0, CENTRE[0] - pixel * side / 2, 0, -pixel, CENTRE[1] + pixel * side / 2)


def write_rasters(folder, side, names=NAMES):
    """An uncompressed GeoTIFF for each covariate, which is the quickest to read, of side² pixels in the middle."""
    if folder.exists():
        return folder
    folder.mkdir()
    grid = transform(side)
    rng = np.random.default_rng(1)
    x = grid.c + PIXEL * (np.arange(side) + 0.5)
    for number, name in enumerate(names):
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", side, side, 1, CRS, grid, "float32", tiled=True
        ) as out:
            for top in range(0, side, 256):
                y = grid.f - PIXEL * (np.arange(top, min(top + 256, side))[:, None] + 0.5)
                out.write(covariate(number, x, y, rng), 1, window=((top, top + len(y)), (0, side)))
    return folder


def zones(side, count):
    """Voronoi polygons that cover the rasters."""
    half = PIXEL * side / 2
    box = shapely.box(*CENTRE - half, *CENTRE + half)
    seeds = shapely.MultiPoint(CENTRE + np.random.default_rng(2).uniform(-half, half, (count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=box))
    return geopandas.GeoDataFrame(geometry=shapely.intersection(cells, box), crs=CRS)
