"""Simulated landscapes, on which the truth is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import irfft2, rfft2

import ppdist
from benchmarks.harness import report

SIDE, PIXEL, CRS = 100, 100.0, "EPSG:5070"  # so that a pixel is a hectare
SURVEYS, CURVE_FITS, LANDSCAPES = 200, 40, 24
QUICK = {"crs": CRS, "method": "laplace", "chains": 1, "draws": 200}


def surface(effective_range, rng):
    """An exponential process of unit variance on the grid, by circulant embedding. The range is in pixels."""
    lags = np.minimum(np.arange(4 * SIDE), 4 * SIDE - np.arange(4 * SIDE))
    spectrum = rfft2(np.exp(-3 * np.hypot(lags[:, None], lags) / effective_range)).real.clip(0)
    return irfft2(np.sqrt(spectrum) * rfft2(rng.standard_normal((4 * SIDE, 4 * SIDE))))[:SIDE, :SIDE]


@dataclass(frozen=True)
class Landscape:
    layers: xr.Dataset

    @classmethod
    def of(cls, rng, zones_across):
        """Biomass is a curve in `cover`, a spatial pattern and skewed noise."""
        cover = surface(15, rng)
        biomass = 100 + 12 * cover + 6 * cover**2 + 15 * surface(50, rng) + rng.gamma(4, 4, cover.shape)
        strips = np.arange(SIDE) * zones_across // SIDE
        layers = {"cover": cover, "biomass": biomass, "zone": strips[:, None] * zones_across + strips}
        axis = PIXEL * (np.arange(SIDE) + 0.5)
        arrays = {name: (("y", "x"), 1.0 * values, {"crs": CRS}) for name, values in layers.items()}
        return cls(xr.Dataset(arrays, {"y": 2e6 + axis[::-1], "x": axis}))

    def plots(self, pixels):
        return self.layers.to_dataframe(["y", "x"]).reset_index().iloc[pixels].reset_index(drop=True)

    def totals(self, posterior, client, **options):
        """With the `truth` of each zone, and of all together if the table has that row."""
        zones = self.layers["zone"]
        table = ppdist.predict_totals(
            posterior, self.layers[["cover"]], zones=zones, draws=50, client=client, **options
        )
        truth = np.bincount(zones.values.ravel().astype(int), self.layers["biomass"].values.ravel())
        return table.assign(truth=np.append(truth, truth.sum())[: len(table)])


def stratified_pairs(landscape, rng):
    """Pairs of neighbouring pixels. Those with much cover are sampled twice as densely as the others."""
    is_dense = landscape.layers["cover"].values.ravel()[::2] > 0.5
    parts = []
    for stratum, (flags, count) in enumerate([(is_dense, 75), (~is_dense, 85)]):
        pairs = rng.choice(np.flatnonzero(flags), count)
        plots = landscape.plots(np.add.outer(2 * pairs, [0, 1]).ravel())
        parts.append(plots.assign(stratum=stratum, pair=np.repeat(range(count), 2), weight=flags.sum() / count))
    return pd.concat(parts, ignore_index=True), {"strata": "stratum", "cluster": "pair", "sampling_weights": "weight"}


def coverage(folder, client):
    """Every other survey is a simple random sample. The wrong model has the wrong scale, no curve and no process."""
    rng = np.random.default_rng(0)
    landscape = Landscape.of(rng, zones_across=2)
    models = {
        "right": ppdist.Model("biomass ~ poly(cover, 2)", knots=25),
        "wrong": ppdist.Model("log(biomass) ~ cover", process="none"),
    }
    tables = []
    for number in range(SURVEYS):
        plots, design = (
            stratified_pairs(landscape, rng) if number % 2 else (landscape.plots(rng.choice(SIDE**2, 200)), {})
        )
        for name, model in models.items():
            posterior = ppdist.fit(model, plots, client=client, **QUICK | {"draws": 50}, **design)
            table = landscape.totals(posterior, client, design=True, applicability=False)
            tables.append(table.assign(model=name, survey=number))
    for name, table in pd.concat(tables).groupby("model"):
        for kind in ("direct", "assisted"):
            holds = (table[f"{kind}_total"] - table["truth"]).abs() < 1.96 * table[f"{kind}_total_se"]
            for what, rows in {"zones": table["zone"] != "all", "the whole": table["zone"] == "all"}.items():
                report(
                    f"The {name} model: coverage of {kind} intervals, {what}", holds[rows].mean(), least=0.92, most=0.98
                )
        report(
            f"The {name} model: coverage of its own",
            table["truth"].between(table["total_q2.5"], table["total_q97.5"]).mean(),
        )
        warned = table["caution"].str.contains("disagree").groupby(table["survey"].to_numpy()).any()
        report(f"The {name} model: share of surveys with a warning of disagreement", warned.mean())


def effects(folder, client):
    """Three covariates have curves, and three are noise. The last plots are held out, with a wider spread."""
    curves = {"a": lambda v: np.sin(2 * v), "b": lambda v: 0.4 * v**2, "c": lambda v: 0.5 * v}
    model = ppdist.Model("value ~ " + " + ".join(f"s({name})" for name in "abcdef"), knots=36)
    covered, ranks_last, squares = [], [], []
    for seed in range(CURVE_FITS):
        rng = np.random.default_rng(seed)
        pixels = rng.integers(SIDE, size=(2, 800))
        spreads = np.repeat([1, 1.6], 400)[:, None]
        table = pd.DataFrame(spreads * rng.uniform(-2, 2, (800, 6)), columns=[*"abcdef"]).assign(
            x=pixels[0], y=pixels[1]
        )
        mean = sum(curve(table[name]) for name, curve in curves.items()) + 0.5 * surface(50, rng)[*pixels]
        table["value"] = mean + rng.normal(0, 0.5, 800)
        posterior = ppdist.fit(model, table[:400], client=client, **QUICK | {"crs": None, "draws": 500})
        found = ppdist.effects(posterior)
        ranks_last.append(set(found.importance["covariate"][3:]) == set("def"))
        for name, rows in found.curves.groupby("covariate"):
            curve = curves.get(name, np.zeros_like)
            truth = (mean - curve(table[name]))[:400].mean() + curve(rows["value"])
            covered.append(pd.Series(truth, rows.index).between(rows["q2.5"], rows["q97.5"]).mean())
        held = ppdist.predict(posterior, table[400:], applicability=True)
        squares.append(pd.Series(np.square(held["mean"] - held["value"]), held["applicable"].values))
    report("Share of the true curves' points inside their 95% bands", np.mean(covered), least=0.92)
    report("Share of fits in which the noise covariates rank last", np.mean(ranks_last), least=0.95)
    outside, inside = pd.concat(squares).groupby(level=0).mean() ** 0.5
    report("Held-out RMSE outside the area of applicability, over that inside", outside / inside, least=1.2)


def proposals(folder, client):
    """Each landscape has 100 random plots and 16 zones. 50 plots are added, either as proposed or at random."""
    model = ppdist.Model("biomass ~ poly(cover, 2)", process="nearest", knots=25)
    squares, expected = [], []
    for seed in range(LANDSCAPES):
        rng = np.random.default_rng(seed)
        landscape = Landscape.of(rng, zones_across=4)
        first, at_random = np.split(rng.choice(SIDE**2, 150, replace=False), [100])
        posterior = ppdist.fit(model, landscape.plots(first), client=client, **QUICK)
        new = ppdist.propose(
            posterior, landscape.layers[["cover"]], zones=landscape.layers["zone"], count=50, client=client
        )
        proposed = ((SIDE - 1 - (new["y"] - 2e6) // PIXEL) * SIDE + new["x"] // PIXEL).astype(int)
        fits = [
            ppdist.fit(model, landscape.plots([*first, *added]), client=client, **QUICK)
            for added in (proposed, at_random)
        ]
        tables = [landscape.totals(each, client, applicability=False) for each in (*fits, posterior)]
        squares.append([np.square(table["total"] - table["truth"]).mean() for table in tables])
        expected.append(new[["sd_left", "sd_left_at_random"]].iloc[-1])
    left = np.sqrt(np.mean(squares, axis=0)[:2] / np.mean(squares, axis=0)[2])
    for name, found, promised in zip(("proposed", "random"), left, np.mean(expected, axis=0), strict=True):
        report(f"RMSE of the zones' totals that 50 {name} plots leave (expected: {promised:.2f})", found)
    gaps = np.array(squares) @ [-1, 1, 0]
    report("The proposed plots' lead, in standard errors", gaps.mean() / gaps.std(ddof=1) * LANDSCAPES**0.5, least=2)
