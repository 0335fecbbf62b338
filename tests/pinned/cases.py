"""Seeded results of every kind of model, through the public interface alone."""

import warnings

import numpy as np
import xarray as xr

import ppdist
from tests import making

HEIGHT, TWO = "height ~ elev", making.TWO
COUNTS, CLASSES = {"family": "poisson", "exposure": "area"}, {"family": "multinomial"}
DYNAMIC = {"time": "year", "dynamic": True}
BOTH, MCMC, LAPLACE = ("mcmc", "laplace"), ("mcmc",), ("laplace",)
# Each kind of model with its formula, its table, its options and the methods that fit it.
KINDS = {
    "gaussian": ("height ~ scale(elev) + C(soil)", "plots", {}, BOTH),
    "plain": ("log(height) ~ elev", "plots", {"process": "plain", "two_ranges": True}, BOTH),
    "none": ("log1p(height) ~ elev", "plots", {"process": "none"}, BOTH),
    "full": ("sqrt(height) ~ elev", "plots", {"process": "full", "kernel": "spherical"}, BOTH),
    "nearest": (HEIGHT, "plots", {"process": "nearest", "knots": "greedy:5"}, BOTH),
    "tapered": (HEIGHT, "plots", {"process": "tapered", "kernel": "gaussian"}, LAPLACE),
    "anisotropic": (HEIGHT, "plots", {"anisotropic": True}, BOTH),
    "regions": (HEIGHT, "outcomes", {"regions": "zone", "kernel": "matern"}, LAPLACE),
    "outcomes": (TWO, "outcomes", {}, BOTH),
    "outcomes-nearest": (TWO, "outcomes", {"process": "nearest"}, LAPLACE),
    "outcomes-full": (TWO, "outcomes", {"process": "full", "independent": True}, LAPLACE),
    "varying": (TWO, "outcomes", {"varying": "Intercept,elev", "nugget": "full"}, BOTH),
    "logit": ("dead ~ elev", "counts", {"family": "binomial", "trials": "trees", "knots": "greedy:5"}, BOTH),
    "logit-nearest": ("present ~ elev", "counts", {"family": "binomial", "process": "nearest"}, BOTH),
    "probit": ("present ~ elev", "counts", {"family": "binomial", "link": "probit"}, LAPLACE),
    "poisson": ("stems ~ elev", "counts", COUNTS | {"process": "full"}, LAPLACE),
    "poisson-outcomes": (["stems ~ elev", "dead ~ 1"], "counts", COUNTS, BOTH),
    "negative-binomial": ("stems ~ elev", "counts", COUNTS | {"family": "negative_binomial"}, BOTH),
    "classes": ("kind ~ elev", "counts", CLASSES, BOTH),
    "separate": ("kind ~ elev", "counts", CLASSES | {"separate": True}, LAPLACE),
    "space-time": (HEIGHT, "times", {"time": "year", "time_kernel": "gneiting"}, BOTH),
    "dynamic": (HEIGHT, "times", DYNAMIC | {"evolving": "Intercept"}, MCMC),
    "adaptive": (HEIGHT, "plots", {"adaptive": "mixture"}, MCMC),
    "frozen": (HEIGHT, "plots", {"adaptive": "uniform", "freeze": True}, LAPLACE),
    "time-nearest": (HEIGHT, "times", {"time": "year", "process": "nearest"}, LAPLACE),
    "factors": (TWO, "outcomes", {"factors": 1}, MCMC),
    "local": (TWO, "outcomes", {"local_covariance": True}, MCMC),
}
NAMES = [f"{kind}.{method}" for kind, (*_, methods) in KINDS.items() for method in methods]
TABLES = {
    "plots": lambda: making.make_plots(40),
    "counts": lambda: making.make_counts(60),
    "outcomes": making.make_outcomes,
    "times": making.make_times,
}


def results(name, client):
    """Draws, predictions, a map, totals and scores, each as an array by its name."""
    kind, method = name.split(".")
    formula, table, options, _ = KINDS[kind]
    plots = TABLES[table]()
    knots = None if options.get("process") in ("full", "none") else 5
    with warnings.catch_warnings(action="ignore"):
        model = ppdist.Model(formula, **{"knots": knots} | options)
        fit = ppdist.fit(model, plots, crs=making.CRS, method=method, chains=2, draws=50, client=client)
        found = {f"draws/{name}": values for name, values in fit.draws.data_vars.items()}
        found |= _predictions(fit, plots, client, timed="time" in options)
        found["comparison"] = ppdist.compare({"fit": fit, "same": fit}, draws=100)[["elpd_loo", "pD", "G", "P"]]
        scores = ppdist.validate(fit, holdout=_sites(plots), draws=60, client=client).scores
        found["scores"] = scores.drop("forest", level="method", errors="ignore").select_dtypes(float)
    return {key: np.asarray(values, dtype=np.float32) for key, values in found.items()}


def _sites(plots):
    sites = plots.dropna().iloc[::4]
    return sites.assign(x=sites["x"] + 30)


def _predictions(fit, plots, client, *, timed):
    layers = _layers(plots)
    options = {"draws": 20, "client": client} | ({"times": [2002, 2007]} if timed else {})
    mapped = ppdist.predict_raster(fit, layers, **options).compute(scheduler="synchronous")
    found = {
        "sites": ppdist.predict(fit, _sites(plots), draws=20)[making.VARIABLES].to_dataarray(),
        "map": mapped[making.VARIABLES].to_dataarray()[..., ::8, ::8],
        "totals": ppdist.predict_totals(fit, layers, **options).filter(like="total"),
    }
    if timed:
        found["change"] = ppdist.predict_totals(fit, layers, change=[2002, 2005], draws=20, client=client)["total"]
    return found


def _layers(plots):
    """Rasters of 32 × 32 pixels, which hold values of the plots' own covariates."""
    rng, steps = np.random.default_rng(0), 10.0 * np.arange(32)
    axes = {"y": making.NORTH - 2005 - steps, "x": making.WEST + 2805 + steps}
    names = [name for name in ("elev", "soil", "zone", "area") if name in plots]
    layers = {name: (("y", "x"), rng.choice(plots[name], (32, 32)), {"crs": making.CRS}) for name in names}
    return xr.Dataset(layers, axes)
