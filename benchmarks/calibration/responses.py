"""Each family's response given its linear predictor η, with the family's own parameters drawn from their priors."""

import numpy as np
from scipy import special, stats


def _binomial(world, eta):
    inverse = special.ndtr if world.options.get("link") == "probit" else special.expit
    return world.rng.binomial(world.options.get("trials", 1), inverse(eta))


def _gamma(world, eta):
    dispersions = world.dispersions("dispersion")
    return np.exp(eta) * world.rng.gamma(1 / dispersions, dispersions)


def _tweedie(world, eta):
    dispersions, power = world.dispersions("dispersion"), world.scalar("power")
    summands = world.rng.poisson(np.exp((2 - power) * eta) / dispersions / (2 - power))
    return world.rng.gamma(summands * (2 - power) / (power - 1), dispersions * (power - 1) * np.exp((power - 1) * eta))


def _beta(world, eta):
    precisions = 1 / world.dispersions("dispersion")
    shares = world.rng.beta(precisions * special.expit(eta), precisions * special.expit(-eta)).clip(1e-300, 1 - 1e-16)
    latent = eta + world.rng.logistic(size=len(eta))
    shares[latent < np.log(world.scalar("zero_odds"))] = 0
    shares[latent > -np.log(world.scalar("full_odds"))] = 1
    return shares


def _student(world, eta):
    return eta + np.sqrt(world.dispersions("scale2")) * world.rng.standard_t(world.scalar("freedom"), len(eta))


def _ordinal(world, eta):
    cutpoints = np.cumsum([0, world.scalar("width", "1"), world.scalar("width", "2")])
    return np.digitize(eta + world.rng.logistic(size=len(eta)), cutpoints)


def _truncated(world, counts):
    return counts.ppf(world.rng.uniform(counts.cdf(0), 1))


def _truncated_negative_binomial(world, eta):
    dispersions = world.dispersions("dispersion")
    return _truncated(world, stats.nbinom(1 / dispersions, 1 / (1 + dispersions * np.exp(eta))))


RESPONSES = {
    "binomial": _binomial,
    "poisson": lambda world, eta: world.rng.poisson(np.exp(eta)),
    "negative_binomial": lambda world, eta: world.rng.poisson(_gamma(world, eta)),
    "gamma": _gamma,
    "tweedie": _tweedie,
    "beta": _beta,
    "student_t": _student,
    "ordinal": _ordinal,
}
ABOVE_ZERO = {
    "gamma": _gamma,
    "poisson": lambda world, eta: _truncated(world, stats.poisson(np.exp(eta))),
    "negative_binomial": _truncated_negative_binomial,
}
