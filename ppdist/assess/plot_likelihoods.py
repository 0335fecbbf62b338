"""The likelihoods that are not Gaussian, plot by plot, with normal noise on the linear predictors integrated out."""

import numpy as np
from scipy.special import gammaln

from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities, marginalised, marginalised_classes
from ppdist.model.families.family import Family


def count_expansion(
    family: Family, counts: Array, trials: Array, eta: Array, variance: Array | None, dispersion: Array
) -> Array:
    """The log probability of each count, its slope and its curvature by the predictor `eta`, along a new first axis.

    `variance` is that of the noise, and has the shape of `eta`. The other arrays broadcast to that shape.
    """
    density = densities.POISSON
    sizes = counts
    constant = -gammaln(counts + 1)
    if family.name == "binomial":
        density = densities.PROBIT if family.link == "probit" else densities.LOGIT
        sizes = trials
        constant = constant + gammaln(trials + 1) - gammaln(trials - counts + 1)
    elif dispersion.any():  # a negative binomial is a logit of the count's successes before 1 / dispersion failures
        density = densities.LOGIT
        sizes = counts + 1 / dispersion
        eta = eta + np.log(dispersion)
        constant = constant + gammaln(sizes) - gammaln(1 / dispersion)
    flat = [np.broadcast_to(each, eta.shape).flatten() for each in (eta, counts, sizes)]
    out = np.empty((3, eta.size))
    if variance is None or not variance.any():
        densities.expand(density, flat[0], flat[1], flat[2], out)
    else:
        marginalised.expand(density, flat[0], variance.flatten(), flat[1], flat[2], out)
    out[0] += np.broadcast_to(constant, eta.shape).ravel()
    return out.reshape(3, *eta.shape)


def predictor_numbers(family: Family, positions: Array) -> Array:
    """From positions in `family.classes` to 0 for the baseline, and else the number of the class's predictor from 1."""
    order = [family.baseline, *family.compared]
    return np.array([order.index(label) for label in family.classes])[positions]


def class_expansion(observed: Array, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The log probability of each observed class, and its slope and curvature by each predictor.

    `observed` holds `predictor_numbers`. `eta` and the variance of its independent noise are (predictors, plots).
    """
    slope = np.empty(eta.shape)
    curvature = np.zeros((len(eta), *eta.shape))
    sds = np.ascontiguousarray(np.minimum(np.sqrt(variance), 0.999 * marginalised_classes.WIDEST))
    logs = marginalised_classes.expand(
        marginalised_classes.table(), np.ascontiguousarray(eta), sds, observed, slope, curvature
    )
    return logs, slope, np.einsum("aan->an", curvature)
