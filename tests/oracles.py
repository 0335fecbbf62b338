"""The model in dense linear algebra: slow, and plainly the papers' formulas. Points are (n, axes) here."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

from ppdist.model.process import Process


def covariances(process, sites, knots, sigma2, tau2, phi):
    """Cov(y), Cov(y, w*) and Cov(w*) of one outcome with the exponential kernel. w* is the process at the knots."""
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
    """The mean and covariance of β given y, by generalised least squares with independent normal priors."""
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


def intercept_only(covariances, y, prior_precision):
    """The log likelihood and the intercept's mean for a stack of covariances, with a prior around zero."""
    columns = np.column_stack([np.ones(len(y)), y])
    (ones, cross), (_, squares) = (columns.T @ np.linalg.solve(covariances, columns)).transpose(1, 2, 0)
    precision, log_determinant = ones + prior_precision, np.linalg.slogdet(2 * np.pi * covariances)[1]
    deviance = log_determinant + squares - cross**2 / precision + np.log(precision / (prior_precision or 2 * np.pi))
    return -deviance / 2, cross / precision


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
    for values, sigma2, tau2, phi in zip(
        draws.knot_values, draws.sigma2, draws.tau2, np.exp(draws.kernel[:, 0]), strict=True
    ):
        cross = np.exp(-phi * cdist(sites, knots))
        weights = np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross.T).T
        means.append(weights @ values)
        variances.append(tau2 + (process in ("modified", "full")) * sigma2 * (1 - (weights * cross).sum(axis=1)))
    return np.transpose(means), np.sqrt(np.transpose(variances))


def scipy_density(family, plots, outcome, dispersion=None):
    """log p(y | η) at each plot, for η of shape (predictors, ..., plots)."""
    y = plots[outcome].to_numpy()
    if family.classes:
        seen = np.array([y == label for label in family.predictor_classes])
        return lambda eta: np.einsum("k...n,kn->...n", eta, seen) - np.log1p(np.exp(eta).sum(axis=0))
    if family.name == "binomial":
        trials, inverse = plots.get(family.trials, 1), special.ndtr if family.link == "probit" else special.expit
        return lambda eta: stats.binom.logpmf(y, np.array(trials), inverse(eta[0]))
    if family.name == "poisson":
        return lambda eta: stats.poisson.logpmf(y, np.exp(eta[0]))
    return lambda eta: stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta[0])))


def blurred(density, mean, variance, order):
    """The density with independent normal noise on each predictor integrated out, by Gauss-Hermite."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    total = 0.0
    for picks in itertools.product(range(order), repeat=len(mean)):
        noise = np.sqrt(variance) * np.expand_dims(nodes[list(picks)], tuple(range(1, mean.ndim)))
        total += np.exp(density(mean + noise)) * np.prod(weights[list(picks)] / weights.sum())
    return np.log(total + 1e-300)


def importance_sample(log_joint, size, rng, count=10_000):
    """Points and their log weights, from a t that has been moved onto the posterior in a few smaller rounds."""
    proposal = stats.multivariate_t(np.zeros(size), np.eye(size), df=8, seed=rng)
    for power in (0.1, 0.25, 0.5, 0.8, 1.0):
        points = proposal.rvs(count // 6)
        weights = special.softmax(power * (log_joint(points) - proposal.logpdf(points)))
        proposal = stats.multivariate_t(weights @ points, 1.1 * np.cov(points.T, aweights=weights), df=8, seed=rng)
    points = proposal.rvs(count)
    return points, log_joint(points) - proposal.logpdf(points)


def profile(name, x, nu=None):
    """A kernel's correlation at the distances x, in units of 1 / φ."""
    if name != "matern":
        return {
            "exponential": np.exp(-x),
            "gaussian": np.exp(-(x**2)),
            "spherical": (1 - 1.5 * x + 0.5 * x**3) * (x < 1),
        }[name]
    with np.errstate(invalid="ignore"):
        return np.where(x > 0, x**nu * special.kv(nu, x) / (2 ** (nu - 1) * special.gamma(nu)), 1.0)


def correlations(kernel, reported, first, second):
    """The correlations between two sets of points, from the parameters as a summary reports them.

    Points are (n, 2), or (n, 3) with the numbers of their regions.
    """
    phi, ratio, angle = np.broadcast_arrays(
        np.atleast_1d(reported["phi"]), reported.get("axis_ratio", 1), reported.get("angle", 0)
    )
    long = np.column_stack([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    short = long[:, ::-1] * [1, -1]
    ellipses = np.einsum("r,ri,rj->rij", ratio / phi**2, long, long) + np.einsum(
        "r,ri,rj->rij", 1 / ratio / phi**2, short, short
    )
    one, other = (ellipses[points[:, 2:].sum(axis=1).astype(int)] for points in (first, second))
    mean, gaps = (one[:, None] + other) / 2, first[:, None, :2] - second[:, :2]
    height = np.outer(np.linalg.det(one), np.linalg.det(other)) ** 0.25 / np.linalg.det(mean) ** 0.5
    distances = np.sqrt(np.einsum("abi,abij,abj->ab", gaps, np.linalg.inv(mean), gaps))
    short = height * profile(kernel.name, distances, reported.get("nu", kernel.smoothness))
    if not kernel.two_ranges:
        return short
    long = 0.05 ** (np.linalg.norm(gaps, axis=2) / reported["long_range"])
    return (short + reported["long_ratio"] * long) / (1 + reported["long_ratio"])


def layer_names(loading):
    """Each layer's outcome, and the covariate that multiplies it."""
    return [
        (outcome, name)
        for outcome, coefficients in zip(loading.outcomes, loading.coefficients, strict=True)
        for name in loading.varying or ["Intercept"]
        if name in coefficients or not loading.varying
    ]


def general_covariances(model, reported, plots, sites):
    """For Gaussian outcomes, from one draw's reported values: Cov(y), Cov(y, w*) and Cov(w*).

    y runs through every plot of each outcome in turn, and w* through every knot of each layer.
    """
    layers, outcomes, n = layer_names(model.loading) * model.process.spatial, model.loading.outcomes, len(plots)
    k, knots = len(layers), model.knot_points.T
    nugget = reported["Psi"].reshape(len(outcomes), -1) if "Psi" in reported else np.diag(np.ravel(reported["tau2"]))
    total, cross, star = np.kron(nugget, np.eye(n)), np.zeros((len(outcomes) * n, k * len(knots))), 0
    if not k:
        return total, cross, np.empty((0, 0))
    root = np.linalg.cholesky(reported["K"].reshape(k, k) if "K" in reported else np.diag(reported["sigma2"]))
    z = np.block(
        [[(own == outcome) * np.diag(plots.get(name, np.ones(n))) for own, name in layers] for outcome in outcomes]
    )
    for j, column in enumerate(root.T):
        own = {name: np.reshape(reported[name], (k, -1))[j] for name in model.kernel.variables}
        own |= {"nu": own["nu"][0]} if "nu" in own else {}
        to_knots, among = (correlations(model.kernel, own, points, knots) for points in (sites, knots))
        among += 1e-10 * np.eye(len(knots))
        projected = to_knots @ np.linalg.solve(among, to_knots.T)
        spatial = {
            "plain": projected,
            "modified": projected + np.diag(1 - np.diag(projected)),
            "full": correlations(model.kernel, own, sites, sites),
        }[model.process.name]
        part = np.outer(column, column)
        total, cross = total + z @ np.kron(part, spatial) @ z.T, cross + z @ np.kron(part, to_knots)
        star += np.kron(part, among)
    return total, cross, star


def wendland(distances, reach):
    """Wendland's taper, which is zero beyond the distance `reach`."""
    return np.maximum(1 - distances / reach, 0) ** 4 * (1 + 4 * distances / reach)


def vecchia(covariance, sets):
    """The covariance under which each set's last row depends on earlier ones only through the rest of its set."""
    whitener = np.zeros(covariance.shape)
    for members in (each[each >= 0] for each in sets):
        row = np.linalg.inv(covariance[np.ix_(members, members)])[-1]
        whitener[members[-1], members] = row / np.sqrt(row[-1])
    return np.linalg.inv(whitener.T @ whitener)


def local_covariances(model, reported, plots, sites):
    """As `general_covariances`, but with Cov(y) split into the projection's and the rest, tapered if it is to be."""
    (full, cross, star), (plain, _, _) = (
        general_covariances(replace(model, process=Process(name)), reported, plots, sites) for name in ("full", "plain")
    )
    projected, outcomes = cross @ np.linalg.solve(star, cross.T), len(model.designs)
    taper = 1.0 if model.process.taper is None else wendland(cdist(sites[:, :2], sites[:, :2]), model.process.taper)
    return (
        projected,
        (full - plain) * np.tile(taper, (outcomes, outcomes) if np.ndim(taper) else 1) + plain - projected,
        cross,
        star,
    )


def general_design(model, plots):
    """The block-diagonal design of all outcomes, for formulas whose terms are plain columns."""
    columns = (plots.assign(Intercept=1)[list(names)] for names in model.loading.coefficients)
    return linalg.block_diag(*columns)


class Replay:
    """Hands out given numbers as normals. A draw is linear in them, so unit vectors reveal its covariance."""

    def __init__(self, numbers):
        self.numbers = iter(numbers)

    def standard_normal(self, size):
        return np.array([next(self.numbers) for _ in range(size)])


def over_time(in_time, first, second, phi, time_range, interaction=0.0):
    """The exponential kernel between (n, 3) points, whose times are last."""
    distances, lags = cdist(first[:, :2], second[:, :2]), np.abs(first[:, 2:] - second[:, 2])
    if in_time == "separable":
        return np.exp(-phi * distances) * 0.05 ** (lags / time_range)
    psi = 1 + 19 * lags / time_range
    return np.exp(-phi * distances / psi ** (interaction / 2)) / psi


def geweke_scores(chain, independent):
    """How many standard errors apart the means of (draws, statistics) are. The chain's come from batches."""
    batches = np.array([part.mean(axis=0) for part in np.array_split(np.array(chain), 25)])
    variance = batches.var(axis=0, ddof=1) / len(batches) + np.var(independent, axis=0) / len(independent)
    return np.abs(batches.mean(axis=0) - np.mean(independent, axis=0)) / np.sqrt(variance)
