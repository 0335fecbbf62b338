"""The families of surveys from SciPy's distributions. Each takes η, and then the family's own parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp


def student(eta, scale2, freedom):
    return stats.t(freedom, eta, np.sqrt(scale2))


@dataclass
class Tweedie:
    """The sum of a Poisson number of gamma variables, term by term."""

    eta: np.ndarray
    dispersion: float
    power: float
    terms: int = 60

    def _summands(self, values):
        counts = np.arange(1, self.terms).reshape(-1, *[1] * max(np.ndim(values), np.ndim(self.eta)))
        number = stats.poisson(self.mean() ** (2 - self.power) / self.dispersion / (2 - self.power))
        scale = self.dispersion * (self.power - 1) * self.mean() ** (self.power - 1)
        return number, counts, stats.gamma(counts * (2 - self.power) / (self.power - 1), scale=scale)

    def logpdf(self, values):
        number, counts, sums = self._summands(values)
        positive = logsumexp(number.logpmf(counts) + sums.logpdf(np.where(values > 0, values, 1)), axis=0)
        return np.where(values > 0, positive, number.logpmf(0))

    def cdf(self, values):
        number, counts, sums = self._summands(values)
        return (values >= 0) * number.pmf(0) + (number.pmf(counts) * sums.cdf(values)).sum(axis=0)

    def mean(self):
        return np.exp(self.eta)

    def var(self):
        return self.dispersion * self.mean() ** self.power


class OrderedBeta:
    """From 0 to 100."""

    def __init__(self, eta, dispersion, zero_odds, full_odds):
        self.zero, self.full = expit(np.log(zero_odds) - eta), expit(np.log(full_odds) + eta)
        self.between = 1 - self.zero - self.full
        self.inside = stats.beta(expit(eta) / dispersion, expit(-eta) / dispersion, scale=100)

    def logpdf(self, values):
        with np.errstate(invalid="ignore"):
            inside = np.log(self.between) + self.inside.logpdf(np.clip(values, 1e-300, 100 - 1e-13))
        return np.where(values == 0, np.log(self.zero), np.where(values == 100, np.log(self.full), inside))

    def cdf(self, values):
        return (values >= 0) * self.zero + self.between * self.inside.cdf(values) + (values >= 100) * self.full

    def mean(self):
        return self.between * self.inside.mean() + 100 * self.full

    def var(self):
        return self.between * (self.inside.var() + self.inside.mean() ** 2) + 100**2 * self.full - self.mean() ** 2


class Ordinal:
    """Of four classes, by their numbers."""

    def __init__(self, eta, first_width, second_width):
        self.above = [1, expit(eta), expit(eta - first_width), expit(eta - first_width - second_width), 0]

    def logpdf(self, classes):
        return np.log(sum((classes == k) * (self.above[k] - self.above[k + 1]) for k in range(4)))


@dataclass
class Truncated:
    """A count, given that it is above zero."""

    count: object

    @classmethod
    def poisson(cls, eta):
        return cls(stats.poisson(np.exp(eta)))

    @classmethod
    def negative_binomial(cls, eta, dispersion):
        return cls(stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(eta))))

    def logpdf(self, values):
        return self.count.logpmf(values) - self.count.logsf(0)

    def cdf(self, values):
        return np.maximum(1 - self.count.sf(values) / self.count.sf(0), 0)

    def mean(self):
        return self.count.mean() / self.count.sf(0)

    def var(self):
        return (self.count.var() + self.count.mean() ** 2) / self.count.sf(0) - self.mean() ** 2
