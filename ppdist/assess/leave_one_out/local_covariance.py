"""Leave-one-out densities of the model w(s) = A(s) v(s), whose covariance changes across the map.

Given A at every plot the model is linear and normal, so the knot values of v and the coefficients are integrated out
exactly. What the knots miss of A at the plot itself is averaged over by simulation. The knot values of A stay among
the parameters that are importance sampled.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdist.assess.leave_one_out.gaussian import GaussianIntegration
from ppdist.assess.leave_one_out.integration import LeftOut, kernel_parameters, loading_root
from ppdist.assess.leave_one_out.precision import PlotPrecisions, Unknowns
from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws
from ppdist.prediction.mixing import local_roots
from ppdist.solver.columns import apply, product, weights_of, whitened_gram
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.projection import Projection

_TRIES = 48  # values of A at each plot: the mean density over them then varies far less than it does between draws


@dataclass(frozen=True)
class LocalCovariance(GaussianIntegration):
    """The *components* at a plot are the projection of each process v, and then each outcome's trend."""

    seed: int

    @property
    def operations(self) -> float:
        """A try takes as long as about 200 q³ operations of a dense product, at each plot."""
        outcomes, count = self.plots.seen.shape
        return super().operations + 200.0 * _TRIES * count * outcomes**3

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        plots = self.plots
        outcomes = len(plots.seen)
        rng = np.random.default_rng([self.seed, draw])
        root = loading_root(draws, draw)
        projection = Projection.of(self.model, plots, root, kernel_parameters(draws, draw))
        columns = projection.columns
        assert projection.missed is not None

        roots = self._tried_roots(draws, draw, rng)
        mixings = np.concatenate([roots, np.broadcast_to(np.eye(outcomes)[..., None], roots.shape)], axis=2)
        noises = np.einsum("takn,tbkn->tabn", roots * projection.missed, roots)
        noises += (draws.nugget[draw] @ draws.nugget[draw].T)[..., None]

        # A store does not keep what the knots miss of A. It is drawn again, from the tries, given the rest of the draw.
        drawn = projection.unknowns(np.append(draws.take(np.array([draw])).knot_layers, draws.beta[draw]))
        fits = self._log_densities(mixings, columns.components(drawn), noises)
        chosen = np.argmax(fits + rng.gumbel(size=fits.shape), axis=0)[None, None, None]
        mixing = np.take_along_axis(mixings, chosen, axis=0)[0]
        noise = np.take_along_axis(noises, chosen, axis=0)[0]

        mixed = replace(columns, mixing=mixing)
        gram, weights = whitened_gram(mixed, noise, plots.seen, plots.residuals)
        unknowns = Unknowns.of(gram, self.prior(draws, draw))
        precisions = PlotPrecisions.with_white_noise(mixed, weights, plots.residuals, unknowns)
        errors, log_determinants = precisions.covariances(plots.seen)

        # Take each plot's own observation back out of the posterior of its components.
        spread = (
            replace(columns, mixing=np.eye(2 * outcomes)[..., None]).site_covariances(unknowns.covariance).predictors
        )
        gain = product(product(spread, mixing.swapaxes(0, 1)), weights)
        means = columns.components(unknowns.mean) - apply(gain, apply(errors, precisions.scores))
        spread = spread + product(product(gain, errors), gain.swapaxes(0, 1))
        noises += np.einsum("takn,tbkn->tabn", np.einsum("tajn,jkn->takn", mixings, spread), mixings)
        densities = np.logaddexp.reduce(self._log_densities(mixings, means, noises), axis=0) - math.log(_TRIES)
        return LeftOut(np.where(np.isnan(log_determinants), np.nan, densities))

    def _tried_roots(self, draws: Draws, draw: int, rng: np.random.Generator) -> Array:
        """(tries, q, q, n): A at each plot, given its knot values, with what the knots miss drawn from its prior."""
        count = self.plots.count
        shared = draws.entries[0].basis(self.model, draw)  # the entries have one range
        basis = shared.fill(self.plots.sites, np.empty((len(shared.factor), count)))
        missed = unexplained(basis)
        departures = []
        for entry in draws.entries:
            projected = shared.inverse @ entry.knot_values[draw] @ basis
            departures.append(projected + np.sqrt(entry.sigma2[draw] * missed) * rng.standard_normal((_TRIES, count)))
        return local_roots(loading_root(draws, draw), np.stack(departures, axis=1))

    def _log_densities(self, mixings: Array, components: Array, covariances: Array) -> Array:
        """(tries, n): the log density of each plot's outcomes, around these components as each try mixes them."""
        errors = np.hstack([*(self.plots.residuals - np.einsum("tajn,jn->tan", mixings, components))])
        seen = np.tile(self.plots.seen, _TRIES)
        weights, log_determinants = weights_of(np.concatenate(covariances, axis=2), seen)
        squares = (errors * apply(weights, errors)).sum(axis=0)
        return -(squares + log_determinants + seen.sum(axis=0) * math.log(2 * math.pi)).reshape(_TRIES, -1) / 2
