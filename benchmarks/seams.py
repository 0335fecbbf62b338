"""The sharp map beside the full process at the same parameters: its error, and its jumps between neighbouring pixels.

The full process is kriged densely from all plots and knots, for one posterior draw. Kriging each pixel from its own
nearest plots, as kept draws are, is measured too.
"""

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import ppdist
from benchmarks import inventory
from benchmarks.harness import BCEF, DATA, conclude, report, working_folder
from ppdist.io.posterior import stored_fit
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.kriging.patches import Patches
from ppdist.prediction.kriging.plot_rows import PlotRows
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels
from ppdist.prediction.timed import sampling_predictor

PAIRS = 4000  # of neighbouring pixels at patches' borders


def full_process(model, draw, points):
    """The mean of the spatial effect at (2, n) points, and the SD of a new observation there."""
    (process,) = draw.processes
    plots = PlotRows(model, draw)
    known = np.hstack([model.knot_points, plots.places]).T
    values = np.append(process.knot_values, plots.observed(np.arange(plots.places.shape[1])))
    phi, sigma2, tau2 = np.exp(process.kernel.item()), process.sigma2.item(), draw.nugget.item() ** 2
    noise = np.where(np.arange(len(known)) < model.knots.shape[1], 0, tau2)
    factor = cholesky(sigma2 * np.exp(-phi * cdist(known, known)) + np.diag(noise), lower=True)
    cross = solve_triangular(factor, sigma2 * np.exp(-phi * cdist(known, points.T)), lower=True)
    return solve_triangular(factor, values, lower=True) @ cross, np.sqrt(sigma2 + tau2 - np.square(cross).sum(axis=0))


def at_borders(model, draw, sites, side):
    """Pairs of neighbours along a row, of which at least one is blended from several patches."""
    plots = PlotRows(model, draw)
    is_blended = np.zeros(len(sites), bool)
    for _, members, weights in Patches(model, plots.places, plots.seen).cover(sites.points):
        is_blended[members[weights < 1]] = True
    candidates = np.flatnonzero((is_blended[:-1] | is_blended[1:]) & (np.arange(1, len(sites)) % side > 0))
    first = np.random.default_rng(0).choice(candidates, PAIRS, replace=False)
    return np.concatenate([first, first + 1])


def judge(name, posterior, centre, pixel, side):
    fit = stored_fit(posterior)
    draw = fit.draws.thin(1)
    request = PredictionRequest.of(fit.model, "effect")
    corner = np.array(centre)[:, None] - pixel * side / 2
    pixels = Pixels(
        *np.divmod(np.arange(side**2), side), lambda rows, columns: corner + pixel * np.array([columns, rows])
    )
    sites = request.sites_at(pixels, {})
    chosen = at_borders(fit.model, draw, sites, side)
    expected, sd = full_process(fit.model, draw, sites.points[:, chosen])

    own = np.empty(len(chosen))
    for members, means, _ in sampling_predictor(request, draw, seed=0, exact=True).moments(sites[chosen].as_points()):
        own[members] = means[0, :, 0]
    shared = predictor_of(request, draw, 1, seed=0, exact=False).predict(sites)[0, chosen]
    limits = {}
    for way, found in {"each pixel's own plots": own, "patches": shared}.items():
        errors = (found - expected) / sd
        typical = np.sqrt(np.mean(errors**2))
        report(f"{name}, {way}: rms error, in SDs", typical, **limits)
        jump = np.quantile(np.abs(errors[:PAIRS] - errors[PAIRS:]), 0.999)
        report(f"{name}, {way}: 99.9th percentile of the jumps", jump, **{"most": 0.05} if limits else {})
        limits = {"most": typical}


def main(folder):
    national = inventory.fit(inventory.plots(), "biomass", folder / "biomass.zarr", None)
    judge("National at 30 m", national, inventory.CENTRE, inventory.PIXEL, 2048)
    model = ppdist.Model("FCH ~ PTC", process="nearest")
    plots = DATA / BCEF["plots"]
    canopy = ppdist.fit(model, plots, crs="EPSG:3338", method="laplace", store=folder / "bcef.zarr")
    judge("Canopy heights at 20 m", canopy, pd.read_csv(plots)[["x", "y"]].median(), 20, 512)


if __name__ == "__main__":
    with working_folder() as home:
        main(home)
    conclude()
