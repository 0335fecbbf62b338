"""The model in dense linear algebra: slow, and plainly the papers' formulas. Points are (n, axes) here."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist


def covariances(process, sites, knots, sigma2, tau2, phi):
    """Cov(y), Cov(y, w*) and Cov(w*)."""
    nugget = tau2 * np.eye(len(sites))
    if process == "none":
        return nugget, np.empty((len(sites), 0)), np.empty((0, 0))
    cross, star = sigma2 * np.exp(-phi * cdist(sites, knots)), sigma2 * np.exp(-phi * cdist(knots, knots))
    if process == "full":
        return sigma2 * np.exp(-phi * cdist(sites, sites)) + nugget, cross, star
    projected = cross @ np.linalg.solve(star, cross.T)
    residual = np.diag(sigma2 - np.diag(projected)) if process == "modified" else 0
    return projected + residual + nugget, cross, star


def beta_conditional(covariance, design, y, prior_mean, prior_precision):
    weighted = np.linalg.solve(covariance, design)
    variance = np.linalg.inv(design.T @ weighted + np.diag(prior_precision))
    return variance @ (weighted.T @ y + prior_precision * prior_mean), variance


def log_likelihood(covariance, design, y, prior_mean, prior_precision):
    """By Chib's identity, p(y) = p(y | β) p(β) / p(β | y). A flat prior has precision 0 and density 1."""
    mean, variance = beta_conditional(covariance, design, y, prior_mean, prior_precision)
    proper = prior_precision > 0
    return (
        stats.multivariate_normal(design @ mean, covariance).logpdf(y)
        + stats.norm(prior_mean[proper], prior_precision[proper] ** -0.5).logpdf(mean[proper]).sum()
        + 0.5 * np.linalg.slogdet(2 * np.pi * variance)[1]
    )


def joint_conditional(covariance, cross, star, design, y, prior_mean, prior_precision):
    """Mean and covariance of (w*, β) given y."""
    beta, variance = beta_conditional(covariance, design, y, prior_mean, prior_precision)
    gain = np.linalg.solve(covariance, cross).T
    slope = -gain @ design
    joint = np.block(
        [[star - gain @ cross + slope @ variance @ slope.T, slope @ variance], [variance @ slope.T, variance]]
    )
    return np.concatenate([gain @ (y - design @ beta), beta]), joint


def field(process, sites, knots, draws):
    """Mean and SD, each (sites, draws), of the spatial part of a new observation."""
    means, variances = [], []
    for values, sigma2, tau2, phi in zip(draws.knot_values, draws.sigma2, draws.tau2, draws.phi, strict=True):
        cross = np.exp(-phi * cdist(sites, knots))
        weights = np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross.T).T
        means.append(weights @ values)
        variances.append(tau2 + (process in ("modified", "full")) * sigma2 * (1 - (weights * cross).sum(axis=1)))
    return np.transpose(means), np.sqrt(np.transpose(variances))
