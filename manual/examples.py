"""Write the simulated files that the manual's pages use: `python -m manual.examples FOLDER`.

They describe a forest of 8 × 8 km, made as the demo's is, and a trawl survey over the same coordinates.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
from scipy.special import expit

from ppdist.demo.files import write_polygons, write_raster
from ppdist.demo.landscape import CRS, Fields, simulate

SIDE, PLOTS, HELD_OUT = 256, 400, 60
TYPES = ["pine", "spruce", "birch"]
SPECIES = ["oak", "pine", "fir", "ash", "elm", "yew"]
YEARS = (2010, 2015, 2020)


def write(folder):
    for name in ("rasters", "yearly"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    fields = Fields(SIDE, np.random.default_rng(3))
    landscape = simulate(fields)
    elev, cover, soil = landscape.covariates.values()
    covariates = {"elev": elev, "cover": cover, "soil": soil, "slope": np.abs(8 + 5 * fields.smooth(200)) + 0 * elev}
    for name, layer in covariates.items():
        write_raster(folder / "rasters" / f"{name}.tif", landscape.grid, {name: layer})
    write_polygons(folder / "districts.gpkg", landscape.districts)
    write_polygons(folder / "counties.gpkg", landscape.districts, "county")
    write_polygons(folder / "parishes.gpkg", _parishes(landscape))

    plots = _inventory(landscape, covariates, fields)
    plots[:PLOTS].to_csv(folder / "plots.csv", index=False)
    plots[:PLOTS].to_excel(folder / "plots.xlsx", index=False)
    plots[PLOTS:].to_csv(folder / "holdout.csv", index=False)
    _visits(folder, landscape, fields).to_csv(folder / "visits.csv", index=False)
    _trawls(folder, landscape, fields)
    return folder


def _parishes(landscape):
    """Sixteen squares, named as on a chessboard."""
    west, south, east, _ = shapely.union_all(list(landscape.districts.values())).bounds
    side = (east - west) / 4
    corners = {f"{'ABCD'[i]}{j + 1}": (west + i * side, south + j * side) for i, j in np.ndindex(4, 4)}
    return {name: shapely.box(x, y, x + side, y + side) for name, (x, y) in corners.items()}


def _standardised(layer):
    return (layer - np.nanmean(layer)) / np.nanstd(layer)


def _in_degrees(table):
    lon, lat = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(table.pop("x"), table.pop("y"))
    return pd.concat([pd.DataFrame({"lon": lon, "lat": lat}, table.index).round(6), table.round(2)], axis=1)


def _inventory(landscape, covariates, fields):
    """A simple random sample, with a response for each kind of model."""
    rng = fields.rng
    high, dense = _standardised(covariates["elev"]), _standardised(covariates["cover"])
    first, second = (_standardised(fields.smooth(scale)) for scale in (700, 500))
    loadings = np.array([[1, 0.2], [-0.9, 0.4], [0.1, 1], [0.8, -0.5], [0.7, 0.6], [-0.5, -0.8]])
    linear = {
        name: 0.5 + 0.7 * (a * first + b * second) + 0.3 * a * high
        for name, (a, b) in zip(SPECIES, loadings, strict=True)
    }
    others = {"high": high, "dense": dense, "first": first, "second": second}
    table = landscape.plots(PLOTS + HELD_OUT, rng, covariates | linear | others)
    high, dense, first, second = (table.pop(name) for name in others)
    count = len(table)
    table[SPECIES] = rng.poisson(np.exp(table[SPECIES]))
    logits = np.array([0 * high, high + 2 * first, -dense + 2.5 * second - 0.5])
    area = rng.choice([0.05, 0.1], count)
    inside = [shapely.contains_xy(district, table["x"], table["y"]) for district in landscape.districts.values()]
    return _in_degrees(
        table.assign(
            height=np.exp(2.7 + 0.2 * dense - 0.1 * high + 0.15 * first + rng.normal(0, 0.08, count)),
            type=np.take(TYPES, (logits + rng.gumbel(size=logits.shape)).argmax(axis=0)),
            hemlock=rng.binomial(1, expit(high + 1.5 * second - 0.5)),
            area=area,
            stems=rng.poisson(200 * area * np.exp(0.3 * dense + 0.4 * first)),
            county=np.take(list(landscape.districts), np.argmax(inside, axis=0)),
            stratum=np.where(table["cover"] > 50, "closed", "open"),
            expand_ha=np.isfinite(landscape.biomass).sum() * 0.09 / PLOTS,
            plot=np.arange(count) + 1,
            fold=np.arange(count) % 3 + 1,
        )
    )


def _visits(folder, landscape, fields):
    """Permanent plots in a forest that grows, but for a storm in the north-east after 2015."""
    rows, columns = np.indices(landscape.biomass.shape) / SIDE
    storm = np.exp(-((rows - 0.25) ** 2 + (columns - 0.7) ** 2) / 0.04)
    lasting = fields.rough(5000)
    layers = {}
    for year in YEARS:
        growth = 0.15 * (year - YEARS[0]) - 6 * storm * (year > 2015)
        stand = 17 + 2.5 * _standardised(landscape.covariates["cover"]) + growth
        ndvi = 0.3 + 0.02 * stand + 0.003 * fields.white()
        write_raster(folder / "yearly" / f"ndvi_{year}.tif", landscape.grid, {f"ndvi_{year}": ndvi})
        layers[str(year)] = stand + 1.5 * lasting + 0.6 * fields.white()
    table = landscape.plots(120, fields.rng, layers).drop(columns="biomass")
    return _in_degrees(table.melt(["x", "y"], var_name="year", value_name="height"))


def _trawls(folder, landscape, fields):
    """Tows at new places in each year, with the catch for each km², and the survey's grid of cells."""
    rng = fields.rng
    deep = -_standardised(landscape.covariates["elevation"])
    lasting = _standardised(fields.smooth(900))
    years = []
    for year, level in zip((2015, 2017, 2019, 2021), (3.0, 3.2, 2.3, 2.6), strict=True):
        linear = 0.5 * deep + 0.9 * lasting + 0.6 * _standardised(fields.smooth(900))
        tows = landscape.plots(100, rng, {"depth": 150 + 40 * deep, "linear": linear}).drop(columns="biomass")
        linear = tows.pop("linear")
        caught = rng.random(len(tows)) < expit(level - 2 + 1.5 * linear)
        years.append(tows.assign(year=year, catch=caught * rng.gamma(2, np.exp(level + linear) / 2)))
    _in_degrees(pd.concat(years, ignore_index=True)).to_csv(folder / "tows.csv", index=False)
    rows, columns = 8 * np.indices((SIDE // 8,) * 2).reshape(2, -1) + 4
    x, y = landscape.grid.centres(rows, columns)
    cells = pd.DataFrame({"x": x, "y": y, "depth": 150 + 40 * deep[rows, columns]}).dropna()
    cells = _in_degrees(cells).assign(km2=0.24**2, stratum=lambda own: np.where(own["depth"] > 150, "deep", "shallow"))
    cells.to_csv(folder / "grid.csv", index=False)


if __name__ == "__main__":
    print(f"The example files are in {write(Path(sys.argv[1]))}.")
