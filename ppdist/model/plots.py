"""The plots as the solver takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.solver import Gram
from ppdist.errors import InputError, listing
from ppdist.model.likelihoods import Likelihood
from ppdist.model.priors import Normal


@dataclass(frozen=True)
class Plots:
    """The regression y = X β + ..., rewritten as y - X β̂ = Q γ + ..., where X = Q R and γ = R (β - β̂).

    β̂ is the least-squares fit and Q is orthonormal. Gram matrices square condition numbers, and this
    keeps them harmless when a covariate or the response lies far from zero.
    """

    sites: Array  # (axes, n)
    columns: Array  # (p + 1, n): Q', then the least-squares residuals
    least_squares: Array  # β̂
    rotation: Array  # R⁻¹

    @classmethod
    def of(cls, sites: Array, design: Array, response: Array, coefficients: Sequence[str]) -> "Plots":
        q, rotation = _rotate(design, coefficients)
        residuals = response - q @ (q.T @ response)
        if np.linalg.norm(residuals) <= 1e-12 * np.linalg.norm(response):
            raise InputError("The response is constant, or the covariates give it exactly: nothing is left to model.")
        return cls(sites, np.ascontiguousarray(np.vstack([q.T, residuals])), rotation @ (q.T @ response), rotation)

    @property
    def residual_variance(self) -> float:
        return float(self.columns[-1] @ self.columns[-1]) / (self.columns.shape[1] - len(self.rotation))


@dataclass(frozen=True)
class CountPlots:
    """For the other families: each of k linear predictors is offset + Q γ + ..., with γ = R (β - β̂) again.

    Here β̂ is a rough fit, which the offset includes.
    """

    sites: Array
    columns: Array  # (p, n): Q'
    least_squares: Array  # (k, p)
    rotation: Array
    offset: Array  # (k, n)
    likelihood: Likelihood

    @classmethod
    def of(
        cls, sites: Array, design: Array, offset: Array, likelihood: Likelihood, coefficients: Sequence[str]
    ) -> "CountPlots":
        q, rotation = _rotate(design, coefficients)
        rough = (likelihood.rough_predictors() - offset) @ q
        return cls(sites, q.T.copy(), rough @ rotation.T, rotation, offset + rough @ q.T, likelihood)


def prior_rows(plots: Plots | CountPlots, priors: Sequence[Normal | None]) -> Gram:
    """Each normal prior on β as one observation of γ. The Jacobian of β → γ goes into the determinant."""
    centre = np.atleast_2d(plots.least_squares)
    rotation, rows = np.kron(np.eye(len(centre)), plots.rotation), []
    log_determinant = -2 * float(np.log(np.abs(rotation.diagonal())).sum())
    for row, rough, prior in zip(rotation, centre.ravel(), priors, strict=True):
        if prior:
            rows.append(np.append(row, prior.mean - rough) / prior.variance**0.5)
            log_determinant += math.log(prior.variance)
    return Gram.of_whitened(np.reshape(rows, (len(rows), len(rotation) + 1)).T.copy(), log_determinant)


def _rotate(design: Array, coefficients: Sequence[str]) -> tuple[Array, Array]:
    """Q and R⁻¹."""
    rows, width = design.shape
    if rows < width + 2:
        raise InputError(f"{rows} plots are too few for {width} coefficients. At least {width + 2} are needed.")
    q, r = np.linalg.qr(design)
    _refuse_collinear(r, coefficients)
    return q, np.linalg.inv(r)


def _refuse_collinear(r: Array, names: Sequence[str]) -> None:
    lengths = np.linalg.norm(r, axis=0)
    for j, name in enumerate(names):
        if lengths[j] == 0:
            raise InputError(f"The term {name!r} is zero at every plot, so it cannot be estimated. Take it out.")
        if abs(r[j, j]) <= 1e-10 * lengths[j]:
            shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * lengths[:j] / lengths[j]
            others = [other for other, share in zip(names, shares, strict=False) if share > 1e-6]
            cause = "is constant" if others == ["Intercept"] else "is a combination of " + listing(others)
            raise InputError(f"The covariates are collinear: {name!r} {cause}. Take one of them out of the formula.")
