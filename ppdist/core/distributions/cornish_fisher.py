"""The Cornish-Fisher expansion, which gives a nearly normal variable as an increasing function of a normal score z.

With the Hermite polynomials He₂ = z² - 1 and He₃ = z³ - 3 z, the variable in SDs from its mean is

    (z + a He₂ + b He₃) / √(1 + 2 a² + 6 b²)        a = skewness / 6        b = excess kurtosis / 24 - 2 a²

The pair (a, b) is called the *shape* here.
"""

import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit

# Beyond this score, the two corrections stay as they are there. A cubic would turn back, or run away.
_CORRECTED_SCORE = 3.5
# The shape is held to these round limits, a skewness of 0.9 and an excess kurtosis of about 2.4, beyond which the
# expansion is poor anyway.
_LARGEST_A = 0.15
_LARGEST_B = 0.1
_LEAST_SLOPE = 0.1  # b is raised until the expansion has this slope at `_CORRECTED_SCORE`, so that it never decreases
_MIXTURE_STEPS = 7  # of Newton's method within a bracket; in trials, more moved no quantile by 0.001 SDs
_SETTLED = 1e-5  # the relative error in a tail's probability at which those steps end, which is that of float32


@jit
def shape_of_mixture(means: Array, variances: Array) -> Array:
    """Return the (2, sites) shape of a mixture of normals, from their (draws, sites) means and variances."""
    draws, sites = means.shape
    centre = np.zeros(sites)
    for d in range(draws):
        for i in range(sites):
            centre[i] += means[d, i]
    centre /= draws
    second = np.zeros(sites)
    third = np.zeros(sites)
    fourth = np.zeros(sites)
    for d in range(draws):
        for i in range(sites):
            deviation = means[d, i] - centre[i]
            variance = np.float64(variances[d, i])
            square = deviation * deviation
            second[i] += square + variance
            third[i] += deviation * (square + 3 * variance)
            fourth[i] += square * (square + 6 * variance) + 3 * variance * variance
    shape = np.zeros((2, sites))
    for i in range(sites):
        total = second[i] / draws
        if total > 1e-100:
            a = min(max(third[i] / draws / total**1.5 / 6, -_LARGEST_A), _LARGEST_A)
            b = (fourth[i] / draws / total**2 - 3) / 24 - 2 * a * a
            least_b = (2 * _CORRECTED_SCORE * abs(a) - 1 + _LEAST_SLOPE) / (3 * _CORRECTED_SCORE**2 - 3)
            shape[0, i] = a
            shape[1, i] = min(max(b, least_b), _LARGEST_B)
    return shape


@jit
def _newton_step(score: float, target: float, a: float, b: float) -> tuple[float, float]:
    """Return a score at which the expansion is nearer to the target, and the slope that led there."""
    z = min(max(score, -_CORRECTED_SCORE), _CORRECTED_SCORE)
    # The floor keeps a step from overshooting where the expansion is nearly flat.
    slope = max(1 + 2 * a * z + 3 * b * (z * z - 1), 0.5) if z == score else 1.0
    return score - (score + a * (z * z - 1) + b * z * (z * z - 3) - target) / slope, slope


@jit
def _score(deviation: float, a: float, b: float) -> tuple[float, float]:
    """Return the score at which the variable is this many SDs from its mean, and the derivative of that score."""
    norm = math.sqrt(1 + 2 * a * a + 6 * b * b)
    target = deviation * norm
    score, _ = _newton_step(target, target, a, b)
    score, _ = _newton_step(score, target, a, b)
    score, _ = _newton_step(score, target, a, b)
    score, slope = _newton_step(score, target, a, b)  # four reach float32's precision at any usual shape
    return score, norm / slope


@jit
def apply(scores: Array, mean: Array, sd: Array, a: Array, b: Array) -> None:
    """Overwrite (any, sites) normal scores with the variable there."""
    scales = np.empty_like(mean)
    for i in range(len(mean)):
        scales[i] = sd[i] / math.sqrt(1 + 2 * a[i] * a[i] + 6 * b[i] * b[i])
    # These constants take the arrays' precision, so that float32 stays float32.
    one, three, limit = np.array([1.0, 3.0, _CORRECTED_SCORE]).astype(scores.dtype)
    for j in range(len(scores)):
        for i in range(len(mean)):
            z = min(max(scores[j, i], -limit), limit)
            scores[j, i] = mean[i] + scales[i] * (scores[j, i] + a[i] * (z * z - one) + b[i] * z * (z * z - three))


@jit
def scores_of(value: float, mean: Array, sd: Array, a: Array, b: Array) -> Array:
    """Return the normal score at which each site's variable has this value, which may be infinite."""
    out = np.empty_like(mean)
    for i in range(len(mean)):
        deviation = min(max((value - mean[i]) / (sd[i] + 1e-300), -40.0), 40.0)
        out[i] = _score(deviation, a[i], b[i])[0]
    return out


@jit
def mixture_quantile(level: Array, bounds: Array, weights: Array, mean: Array, sd: Array, a: Array, b: Array) -> Array:
    """Return a mixture's quantile at each site's level. `bounds` holds that quantile of each of its components.

    `weights` has a value for each component, and the other arrays are (components, sites).
    """
    components, sites = mean.shape
    low = bounds[0].astype(np.float64)
    high = low.copy()
    quantile = np.zeros(sites)
    for g in range(components):
        for i in range(sites):
            low[i] = min(low[i], bounds[g, i])
            high[i] = max(high[i], bounds[g, i])
            quantile[i] += weights[g] * bounds[g, i]
    scores, slopes = np.empty((2, sites))
    for _ in range(_MIXTURE_STEPS):
        excess = -level
        density = np.zeros(sites)
        for g in range(components):
            # Each of these loops is simple enough to vectorise.
            own_mean, own_sd, own_a, own_b, weight = mean[g], sd[g], a[g], b[g], weights[g]
            for i in range(sites):
                precision = 1 / (own_sd[i] + 1e-150)
                deviation = min(max((quantile[i] - own_mean[i]) * precision, -40.0), 40.0)
                scores[i], slope = _score(deviation, np.float64(own_a[i]), np.float64(own_b[i]))
                slopes[i] = slope * precision
            for i in range(sites):
                density[i] += weight * elementary.exp(-0.5 * scores[i] * scores[i]) * slopes[i]
            for i in range(sites):
                excess[i] += weight * elementary.normal_cdf(scores[i])
        if (np.abs(excess) < _SETTLED * np.minimum(level, 1 - level)).all():
            break
        for i in range(sites):
            low[i] = quantile[i] if excess[i] < 0 else low[i]
            high[i] = high[i] if excess[i] < 0 else quantile[i]
            step = quantile[i] - excess[i] * math.sqrt(2 * math.pi) / density[i]
            quantile[i] = step if (low[i] <= step) & (step <= high[i]) else (low[i] + high[i]) / 2
    return quantile.astype(mean.dtype)


@jit
def correlated_values(scores: Array, mean: Array, covariance: Array, a: Array, b: Array) -> Array:
    """Turn (variables, points) independent normal scores into (variables, sites, points) correlated variables.

    `covariance` is (variables, variables, sites), of which the lower triangle is read. Each variable has its own shape,
    and a Gaussian copula joins them.
    """
    count, sites = mean.shape
    out = np.empty((count, sites, scores.shape[1]), scores.dtype)
    root = np.zeros((count, count))
    constants = np.empty(7, scores.dtype)  # in the precision of the scores, so that float32 stays float32
    for i in range(sites):
        for j in range(count):
            for k in range(j + 1):
                rest = np.float64(covariance[j, k, i])
                for earlier in range(k):
                    rest -= root[j, earlier] * root[k, earlier]
                root[j, k] = math.sqrt(max(rest, 1e-6 * covariance[j, j, i], 1e-60)) if k == j else rest / root[k, k]
            sd = math.sqrt(max(covariance[j, j, i], 1e-60))
            row = out[j, i]
            row[:] = 0
            for k in range(j + 1):
                if root[j, k]:
                    constants[0] = root[j, k] / sd
                    load = constants[0]
                    for point in range(len(row)):
                        row[point] += load * scores[k, point]
            scale = sd / math.sqrt(1 + 2 * a[j, i] ** 2 + 6 * b[j, i] ** 2)
            constants[1] = mean[j, i] - scale * a[j, i]
            constants[2] = scale
            constants[3] = -3 * scale * b[j, i]
            constants[4] = scale * a[j, i]
            constants[5] = scale * b[j, i]
            constants[6] = _CORRECTED_SCORE
            _, level, slope, linear, square, cube, limit = constants
            for point in range(len(row)):
                z = min(max(row[point], -limit), limit)
                row[point] = level + slope * row[point] + z * (linear + z * (square + z * cube))
    return out
