"""Real inventories, beside estimates that are worked out here with pandas alone."""

import re

import geopandas
import numpy as np
import pandas as pd
import pyproj

import ppdist
from benchmarks.harness import DATA, report

BIGHORN_RASTERS = {name: DATA / f"bighorn_{name}.tif" for name in ("elev", "forest")}
DISTRICTS = DATA / "bighorn_districts.gpkg"


def bighorn(folder, client):
    plots = pd.read_csv(DATA / "bighorn.csv")
    districts = geopandas.read_file(DISTRICTS).set_index("name").to_crs("EPSG:4267").geometry
    hectares = districts.map(lambda shape: abs(pyproj.Geod(ellps="clrk66").geometry_area_perimeter(shape)[0]) / 1e4)
    by_hand = plots.groupby("district")["biomass"].agg(["mean", "sem"]).mul(hectares.astype(float), axis=0)
    models = {
        "Do not use the totals": ppdist.Model("log1p(biomass) ~ elev + forest"),
        "Every check passed": ppdist.Model("sqrt(biomass) ~ elev + forest", zeros=True),
    }
    for number, (expected, model) in enumerate(models.items()):
        posterior = ppdist.fit(model, DATA / "bighorn.csv", crs="EPSG:5069", method="laplace", client=client)
        totals = ppdist.predict_totals(
            posterior, BIGHORN_RASTERS, zones=DISTRICTS, by="name", design=True, client=client
        )
        print(totals.set_index("name").filter(regex="total(_s.)?$").div(1e6).round(1))
        found = totals.set_index("name").loc[by_hand.index, ["direct_total", "direct_total_se"]].to_numpy()
        report(
            "Bighorn: largest relative gap to the estimates by hand",
            abs(found / by_hand - 1).max(axis=None),
            most=0.002,
        )
        mapped = ppdist.predict_raster(posterior, BIGHORN_RASTERS, mask=DISTRICTS, applicability=True, client=client)
        shown = {"map": mapped, "totals": totals, "zones": DISTRICTS, "units": "t/ha"}
        page = folder / f"bighorn-{number}.html"
        ppdist.write_report(posterior, page, validation=ppdist.validate(posterior, client=client), **shown)
        headline = re.search("<h2>(.*)</h2>", page.read_text(encoding="utf-8"))[1]
        report(f"{model.formula}: the report opens with {headline!r}", headline.startswith(expected), least=1)


def wyoming(folder, client):
    """By hand, it is the post-stratified estimator in each county, with the variance that random counts add."""
    plots = pd.read_csv(DATA / "wyoming.csv")
    strata = pd.read_csv(DATA / "wyoming_strata.csv").set_index(["county", "stratum"])
    strata = strata.join(plots.groupby(["county", "stratum"])["biomass"].agg(["mean", "var", "size"]), how="inner")
    area, count = (strata[name].groupby("county").transform("sum") for name in ("area_ha", "size"))
    shares = strata["area_ha"] / area
    error = (area**2 / count * (shares + (1 - shares) / count) * strata["var"]).sum() ** 0.5
    total = strata["area_ha"] @ strata["mean"]

    model = ppdist.Model("sqrt(biomass) ~ elev + tcc + tpi + tree", zeros=True)
    design = {"sampling_weights": "expand_ha", "strata": ["county", "stratum"]}
    posterior = ppdist.fit(model, plots, crs="EPSG:5070", method="laplace", client=client, **design)
    totals = ppdist.predict_totals(posterior, cells=plots, area="expand_ha", by="county", design=True, client=client)
    whole = totals.iloc[-1]
    print(whole.filter(regex="total(_s.)?$").div(1e6).astype(float).round(1), totals["caution"].value_counts())
    report(
        f"Wyoming: the direct total over {total / 1e6:.1f} by hand",
        whole["direct_total"] / total,
        least=0.999,
        most=1.001,
    )
    report(
        f"Wyoming: its error over {error / 1e6:.1f} by hand", whole["direct_total_se"] / error, least=0.95, most=1.05
    )


def tally_lake(folder, client):
    """Stands are predicted from those below the median elevation, so that many are unlike any of these."""
    stands = pd.read_csv(DATA / "tallylake.csv")
    is_fitted = (stands["elevm"] < stands["elevm"].median()) & (stands["fold"] != stands["fold"].min())
    model = ppdist.Model(f"TopHt ~ ridge({', '.join(stands.columns[5:])})")
    posterior = ppdist.fit(model, stands[is_fitted], method="laplace", client=client)
    found = ppdist.predict(posterior, stands[~is_fitted], applicability=True)
    squares = np.square(found["mean"].to_numpy() - stands["TopHt"][~is_fitted]).groupby(found["applicable"].to_numpy())
    outside, inside = squares.mean() ** 0.5
    report(
        f"Tally Lake: RMSE at {squares.size()[0]} stands outside the area, over that inside",
        outside / inside,
        least=1.1,
    )
