"""The linear predictors at some of a fit's plots, conditional on each draw's knot values and coefficients.

Given a draw, what the knots miss at a plot is normal, whether it is white or kriged from the other plots. It is
integrated out of the log likelihood, which gives a first estimate of the leave-one-out density. DIC and the replicates
of Gelfand and Ghosh are conditional on it, as in Guhaniyogi (2012), 2.2.3 and 4.4.2.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Pointwise:
    """Each plot's terms of the criteria that compare models. All but the first have one value for each plot."""

    log_likelihood: Array  # (plots, draws), with the plot's residual integrated out
    mean_deviance: Array  # over the draws
    deviance_at_mean: Array  # at the posterior mean
    misfit: Array  # Gelfand and Ghosh's G: the squared error of the replicates' mean
    penalty: Array  # their P: the variance of the replicates

    def __add__(self, other: "Pointwise") -> "Pointwise":
        return Pointwise(**{name: terms + getattr(other, name) for name, terms in vars(self).items()})

    def only(self, seen: Array) -> "Pointwise":
        """The terms, with zeros at the plots that are not flagged."""
        return Pointwise(**{name: (terms.T * seen).T for name, terms in vars(self).items()})


@dataclass(frozen=True)
class PlotBlock:
    """Plots at which the model has no response. A subclass adds the responses, for one kind of likelihood."""

    rows: Array  # the plots' numbers
    mean: Array  # (predictors, plots, draws), without each plot's own response
    loads: Array  # (noises, predictors, plots, draws), on the standard normal noises of the residual

    @property
    def log_likelihood(self) -> Array:
        """The (plots, draws) log densities of the responses, with the residual integrated out."""
        return np.zeros(self.mean.shape[1:])

    def given_others(self, rng: np.random.Generator) -> Array:
        """Draw the (predictors, plots, draws) linear predictors, with a residual that ignores the plot's response."""
        noises = rng.standard_normal((len(self.loads), 1, *self.mean.shape[1:]))
        return np.asarray(self.mean + (self.loads * noises).sum(axis=0))

    def given_all(self, rng: np.random.Generator) -> Array:
        """Draw them from the posterior, in which the residual follows the plot's response."""
        return self.given_others(rng)

    def pointwise(self, rng: np.random.Generator) -> Pointwise:
        zeros = np.zeros(len(self.rows))
        return Pointwise(self.log_likelihood, zeros, zeros, zeros, zeros)
