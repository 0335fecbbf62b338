"""Small simulated inputs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy.spatial.distance import cdist
from scipy.special import expit
from typer.testing import CliRunner

import ppdist
from ppdist.cli.commands import app
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.stack import RasterStack, grids_of
from ppdist.io.tables.sources import read_table
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels, Points, Sites
from ppdist.prepare.plots.preparation import prepare

CRS = "EPSG:32633"
WEST, NORTH, SIDE = 500_000.0, 6_800_000.0, 6000.0
TRANSFORM = Affine(20, 0, WEST, 0, -20, NORTH)
SHAPE = (230, 300)
VARIABLES = ["mean", "sd", "q2.5", "q50", "q97.5"]


def make_plots(count=120, seed=0):
    rng = np.random.default_rng(seed)
    xy = np.array([WEST, NORTH - SIDE]) + SIDE * rng.random((count, 2))
    elev = rng.normal(500, 80, count)
    soil = rng.integers(1, 4, count)
    process = np.linalg.cholesky(4 * np.exp(-cdist(xy, xy) / 1500)) @ rng.standard_normal(count)
    height = 10 + 0.02 * elev + 1.5 * (soil == 2) + process + rng.normal(0, 1, count)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "height": height, "elev": elev, "soil": soil})


def make_layers(seed=1):
    rng = np.random.default_rng(seed)
    elev = rng.normal(500, 80, SHAPE).astype("float32")
    elev[:70, :90] = np.nan
    elev[rng.random(SHAPE) < 0.02] = np.nan
    return {"elev": elev, "soil": rng.integers(1, 4, SHAPE).astype("uint8")}


def write_raster(path, values, *, transform=TRANSFORM, crs=CRS, nodata=None, **attributes):
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, values.dtype, nodata) as dataset:
        dataset.write(values)
        for name, value in attributes.items():
            setattr(dataset, name, value)
    return path


def prepared(formula, plots, crs=None, **options):
    return prepare(ppdist.Model(formula, **options), read_table(plots, "plots", crs=crs))


@dataclass(frozen=True)
class PredictorDraws:
    """The draws of a linear predictor with one process of its own."""

    beta: np.ndarray
    knot_values: np.ndarray
    sigma2: np.ndarray
    tau2: np.ndarray
    kernel: np.ndarray


def make_draws(model, count, ranges, *, sigma2=4.0, tau2=1.0, seed=0):
    """Draws from a prior: rougher, and so harder to interpolate, than those of any posterior."""
    rng = np.random.default_rng(seed)
    phi = 3 / np.exp(rng.uniform(*np.log(ranges), count))
    sigma2 = sigma2 * rng.uniform(0.7, 1.3, count)
    tau2 = tau2 * rng.uniform(0.7, 1.3, count)
    distances = cdist(model.knot_points.T, model.knot_points.T)
    values = [
        np.linalg.cholesky(s * np.exp(-p * distances)) @ rng.standard_normal(len(distances))
        for s, p in zip(sigma2, phi, strict=True)
    ]
    beta = rng.normal(1, 0.05, (count, len(model.designs[0].coefficients)))
    return PredictorDraws(beta, np.array(values), sigma2, tau2, np.log(phi)[:, None])


def draws_of(model, *predictors, dispersion=0.0):
    count = len(predictors[0].beta)
    beta = np.hstack([each.beta for each in predictors])
    processes = [ProcessDraws(each.knot_values, each.sigma2, each.kernel, np.zeros(count)) for each in predictors]
    mixing = np.ones((count, len(processes), 1, 1))
    nugget = np.sqrt(predictors[0].tau2)[:, None, None]
    return Draws(beta, processes * model.process.spatial, mixing, nugget, np.full((count, 1), dispersion))


def predictor_of(model, *predictors, quantity=None, dispersion=0.0, seed=0, exact=False):
    draws = draws_of(model, *predictors, dispersion=dispersion)
    return Predictor(PredictionRequest.of(model, quantity), draws, seed=seed, exact=exact)


def sites_of(request, table):
    """The sites at a table's rows, whose noise is selected by their positions."""
    columns = {name: column.to_numpy() for name, column in table.items()}
    return request.sites_at(Points.numbered(table[["x", "y"]].to_numpy().T), columns)


def pixel_sites(rows, columns, locate, design, regions=None):
    """Pixels with a design matrix of the test's own, and one trial each."""
    return Sites(Pixels(rows, columns, locate), design, np.ones(len(rows)), regions)


def stacked(dataset):
    return np.array([dataset[name].to_numpy() for name in VARIABLES])


def assert_within_sds(found, expected, sds):
    """Compare (variables, ...) arrays in units of their second variable, which is the SD."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs(found - expected) / expected[1]) <= sds


FAMILIES = {
    "logit": ("dead ~ elev", {"family": "binomial", "trials": "trees"}),
    "probit": ("dead ~ elev", {"family": "binomial", "link": "probit", "trials": "trees"}),
    "poisson": ("stems ~ elev", {"family": "poisson", "exposure": "area"}),
    "negative binomial": ("stems ~ elev + offset(log(area))", {"family": "negative_binomial"}),
    "multinomial": ("kind ~ elev", {"family": "multinomial"}),
}


def make_counts(count=120, seed=0):
    """Plots with a response for each family. `elev` is standardised."""
    plots = make_plots(count, seed)
    rng = np.random.default_rng(seed + 1000)
    eta = (plots.pop("height").to_numpy() - 20.5) / 3.5
    trees = rng.integers(1, 5, count)
    area = rng.uniform(0.5, 2, count)
    kind = (np.array([0 * eta, eta - 0.3, -eta]) + rng.gumbel(size=(3, count))).argmax(axis=0)
    return plots.assign(
        elev=(plots["elev"] - 500) / 80,
        trees=trees,
        area=area,
        dead=rng.binomial(trees, expit(eta)),
        present=rng.binomial(1, expit(eta)),
        stems=rng.poisson(area * np.exp(eta)),
        kind=np.array(["oak", "birch", "pine"])[kind],
    )


TWO = ["height ~ elev", "girth ~ 1"]
LOADINGS = {
    "outcomes": (TWO, {}),
    "full nugget": (TWO, {"priors": {"K": "IW(3,1)", "Psi": "IW(4,1,2)", "beta[elev]": "N(1,0.5)"}}),
    "independent outcomes": (TWO, {"independent": True}),
    "varying": (TWO[0], {"varying": ["Intercept", "elev"]}),
    "independent coefficients": (TWO[0], {"varying": "elev,Intercept", "independent": True}),
    "one slope": (TWO[0], {"varying": "elev"}),
    "outcomes and coefficients": (TWO, {"varying": ["Intercept", "elev"], "nugget": "full"}),
}


def make_outcomes(count=40, seed=0):
    """Two outcomes, each missing at some plots. `elev` is standardised, and `zone` names two regions."""
    plots = make_plots(count, seed)
    rng = np.random.default_rng(seed + 2000)
    girth = plots["height"] / 3 + rng.normal(0, 0.7, count)
    return plots.assign(
        elev=(plots["elev"] - 500) / 80,
        girth=girth.where(plots.index % 5 != 1),
        height=plots["height"].where(plots.index % 5 != 3),
        zone=np.where(plots["x"] < WEST + 3000, 7, 20),
    )


def open_stack(rasters, names):
    """Open the rasters of these covariates, on the grid of the first."""
    catalogue = Catalogue.of(rasters)
    bands = {name: catalogue.require(name, None) for name in names}
    catalogue.warn_of_unused([*bands.values()])
    grids = grids_of(bands, None)
    stack = RasterStack.of(bands, grids, grids[names[0]], ["soil"])
    return replace(stack, files=[file for band in catalogue.bands for file in band.files()])


def command(*arguments, code=0):
    """Run the command line in this process, check its exit code, and return what it printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == code, result.output
    return result.stdout if "--json" in arguments else result.output


def make_times(places=25, times=(2001, 2002, 2004, 2005), seed=0):
    """Some of the places at each time, whose heights rise by 1 a year. `elev` is standardised, and `rain` changes."""
    plots = make_plots(places, seed)
    rng = np.random.default_rng(seed + 3000)
    parts = [plots.assign(year=time)[rng.random(places) < 0.8] for time in times]
    table = pd.concat(parts, ignore_index=True).assign(elev=lambda own: (own["elev"] - 500) / 80)
    rain = rng.normal(size=len(table))
    return table.assign(
        rain=rain, height=table["height"] + table["year"] - times[0] + rain + rng.normal(0, 0.5, len(table))
    )


GRADES = ["sound", "scarred", "dying", "dead"]
# A model for each part that surveys need, on the table that `make_survey` gives.
SURVEY_MODELS = {
    "tweedie": ("catch ~ elev", {"family": "tweedie"}),
    "beta": ("cover ~ elev", {"family": "beta", "scale": 100}),
    "student_t": ("wild ~ elev", {"family": "student_t"}),
    "ordinal": ("grade ~ elev", {"family": "ordinal", "order": GRADES}),
    "power": ("power(volume, 0.25) ~ elev", {}),
    "logit": ("logit(share) ~ elev", {}),
    "two families": (["sqrt(volume) ~ elev", "stems ~ 1"], {"family": ["gaussian", "poisson"]}),
    "zeros": ("sqrt(biomass) ~ elev", {"zeros": True}),
    "gamma with zeros": ("biomass ~ elev", {"family": "gamma", "zeros": True, "zeros_formula": "~ 1"}),
    "hurdle": ("stems ~ elev", {"family": "negative_binomial", "zeros": True}),
    "groups": ("height ~ elev + (1 + elev | county)", {}),
    "grouped counts": ("stems ~ elev + (1 | county) + (1 | crew)", {"family": "poisson"}),
    "unequal noise": ("height ~ elev", {"weights": "area", "error_sd": "error", "noise": "~ elev"}),
    "penalised": ("sqrt(volume) ~ s(elev, by=crew) + ridge(elev, crew) + gp(elev, crew, k=10)", {}),
    "penalised counts": ("stems ~ s(elev)", {"family": "poisson", "zeros": True}),
    "unequal gamma": ("volume ~ elev", {"family": "gamma", "noise": "~ C(crew)"}),
}


def make_survey(count=120, seed=0):
    """Plots with the responses of `SURVEY_MODELS`. Each county is a strip of 1 km, and `elev` is standardised."""
    plots = make_plots(count, seed)
    rng = np.random.default_rng(seed + 4000)
    county = (plots["x"].to_numpy() - WEST) // 1000
    eta = (plots["height"].to_numpy() - 20.5) / 4 + 0.4 * np.cos(2.5 * county)
    volume = rng.gamma(3, 20 * np.exp(eta / 2))
    share = rng.beta(12 * expit(eta), 12 * expit(-eta))
    ends = eta + rng.logistic(size=count)
    return plots.assign(
        elev=(plots["elev"] - 500) / 80,
        county=1 + county.astype(int),
        crew=rng.choice(["north", "south", "east"], count),
        year=rng.choice([2001, 2003], count),
        area=rng.uniform(0.5, 2, count),
        error=rng.uniform(0, 1, count),
        height=20 + 4 * eta,
        wild=20 + 4 * eta + rng.standard_t(3, count),
        volume=volume,
        biomass=volume * (ends > 0),
        catch=rng.gamma(2 * rng.poisson(1.5 * np.exp(eta / 2)), 4 * np.exp(eta / 2)),
        stems=rng.poisson(rng.gamma(3, 0.7 * np.exp(eta))),
        share=share,
        cover=100 * np.where(ends < -2.5, 0, np.where(ends > 3, 1, share)),
        grade=np.array(GRADES)[np.digitize(ends, [-1, 0.3, 1.5])],
    )
