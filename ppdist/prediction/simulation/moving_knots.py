"""Draws for a total from knots that move.

The map's mean is the average of the estimates from many layouts of the knots, and is closer to the truth than any one
of them. Drawing each layout's own error, around its own estimate, would count their differences twice. So each draw has
the error that the average makes on a simulated surface.

Every layout's estimate is a sum of kernels around its knots. So the average over some layouts is a plain predictive
process on all their knots together.
"""

from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import distinct
from ppdist.model.process import Process
from ppdist.model.training_data import PlotColumns
from ppdist.model.variation import Variation
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.prediction.simulation.central_fit import central_draw
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.columns import whitened_gram
from ppdist.solver.linear_gaussian import Conditional
from ppdist.solver.plots import GaussianPlots, whole_prior
from ppdist.solver.projection import Projection

# These are round numbers. The layouts that are left out add a share of 1 / layouts of their spread to the error.
_MOST_LAYOUTS = 24
_MOST_KNOTS = 1000  # of all layouts together
_BLOCK = 4096  # plots at a time, at which a surface's 500 draws take 16 MB


def averaged_estimate(
    model: FrozenModel, draws: Draws, surfaces: Surfaces, columns: PlotColumns
) -> tuple[FrozenModel, Draws]:
    """A model with fixed knots, and as its draws the average estimate from the plots less what the surfaces show."""
    (process,) = draws.processes
    assert process.knots is not None
    plots = GaussianPlots.of(columns.sites(model), columns.outcomes(model), model.loading)
    count = int(np.clip(_MOST_KNOTS // model.knots.shape[1], 2, _MOST_LAYOUTS))
    layouts = process.knots[np.arange(count) * len(draws) // count]
    places = model.space.coordinates(distinct(np.hstack(list(layouts))))
    together = replace(model, knots=places, process=Process("plain"), variation=Variation())

    centre = central_draw(draws)
    kernel = process.kernel[centre]
    responses = plots.residuals.T - _simulated(plots.sites, draws, surfaces)
    values = np.zeros((places.shape[1], len(draws)))
    gamma = np.zeros((len(plots.columns), len(draws)))
    for layout in layouts:
        projection = Projection.of(model, plots, draws.roots[centre], kernel[None], layout)
        unknowns = _estimates(model, plots, projection, draws, centre, responses) / count
        basis = projection.bases[0].evaluate(together.knot_points)
        values += projection.root.item() * basis.T @ unknowns[: len(basis)]
        gamma += unknowns[len(basis) :]
    fixed = ProcessDraws(values.T.copy(), process.sigma2, np.tile(kernel, (len(draws), 1)), process.tau2)
    return together, replace(draws, beta=plots.least_squares + (plots.rotation @ gamma).T, processes=[fixed])


def _simulated(sites: Array, draws: Draws, surfaces: Surfaces) -> Array:
    """The (plots, draws) values that the surfaces would have shown, with a nugget."""
    values = np.vstack([surfaces(sites[:, start : start + _BLOCK])[0] for start in range(0, sites.shape[1], _BLOCK)])
    return np.asarray(
        values + draws.nugget[:, 0, 0] * np.random.default_rng([surfaces.seed, 3]).normal(size=values.shape)
    )


def _estimates(
    model: FrozenModel, plots: GaussianPlots, projection: Projection, draws: Draws, centre: int, responses: Array
) -> Array:
    """The (unknowns, draws) posterior means for one layout, given each of the (plots, draws) responses."""
    assert projection.residual is not None
    variances = projection.residual + draws.nugget[centre, 0, 0] ** 2
    gram, weights = whitened_gram(projection.columns, variances, plots.seen, plots.residuals)
    posterior = Conditional.of(gram, whole_prior(model, plots, draws.term_variances[centre]))
    scores = (projection.columns.matrix().T * weights[0, 0]) @ (responses - plots.residuals.T)
    root = posterior.root
    return np.asarray(np.concatenate(posterior.sample(None))[:, None] + np.linalg.solve(root @ root.T, scores))
