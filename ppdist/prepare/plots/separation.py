"""Separation: a direction in which the coefficients can grow for ever while no plot's likelihood falls.

Under a flat prior the posterior is then improper, and any answer would be an artefact of where a sampler stopped.

Each row (plot, a, b) of `Likelihood.separation_constraints` has a *margin* η_a - η_b, which such a direction may not
lower. A linear programme looks for the direction that raises the sum of all margins most. Predictors count from 1, and
η_0 is zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing

_CONSTRAINTS_ADDED = 200  # in each round; a round number that trades the number of programmes against their size
# These two are on the scale of columns with a mean square of 1.
_SLACK = 1e-7  # a margin or a coefficient this near zero is zero; it is the default feasibility tolerance of linprog
_LEAST_GAIN = 1e-4  # a smaller sum of margins is taken for the solver's rounding


def refuse_separation(design: Array, constraints: Array, names: Sequence[str], flat: Array, outcome: str) -> None:
    """Refuse an outcome that its design matrix separates perfectly, and name the coefficients that do it.

    `flat` is (predictors, coefficients), and flags those with a flat prior. `names` runs through it row by row.
    """
    direction = _separating_direction(design, constraints, flat)
    if direction is None:
        return
    blamed = [names[i] for i in np.flatnonzero(_to_blame(design, constraints, flat, direction)).tolist()]
    raise InputError(
        f"There is perfect separation: {listing(blamed)} can grow without limit, because the covariates alone tell "
        f"where some value of {outcome!r} never occurs. Under a flat prior there is then no posterior. The usual cause "
        "is a level of a category that lacks presences or a class (the reference level, if all others are named). "
        "Merge that level, drop the term, or give each named coefficient a proper prior, such as "
        f"`priors={{{blamed[0]!r}: 'N(0,10)'}}` for a level or a standardised covariate."
    )


def _to_blame(design: Array, constraints: Array, flat: Array, direction: Array) -> Array:
    """Flag the covariates' coefficients that the separation needs, or the constants if it needs no others."""
    is_constant = np.ptp(design, axis=0) == 0
    needed = flat.copy()
    for predictor, column in np.argwhere(flat & ~is_constant)[::-1]:
        needed[predictor, column] = False
        if abs(direction[predictor, column]) < _SLACK:
            continue
        without_it = _separating_direction(design, constraints, needed)
        if without_it is None:
            needed[predictor, column] = True
        else:
            direction = without_it
    covariates = needed & ~is_constant
    return covariates if covariates.any() else needed


def _separating_direction(design: Array, constraints: Array, free: Array) -> Array | None:
    """A separating direction among the `free` coefficients, scaled by their columns' lengths, or None."""
    # Orthogonal columns of one size let one tolerance suit any units. η_0 has no columns.
    no_columns = np.zeros(design.shape[1], bool)
    factorisations = [np.linalg.qr(design[:, flags]) for flags in [no_columns, *free]]
    weights = _maximise_margins([q * len(design) ** 0.5 for q, _ in factorisations], constraints)
    if weights is None:
        return None
    direction = np.zeros(free.shape)
    for row, flags, (_, r), rotated in zip(direction, free, factorisations[1:], weights[1:], strict=True):
        row[flags] = np.linalg.solve(r, rotated) * np.linalg.norm(r, axis=0)
    return direction


def _maximise_margins(bases: Sequence[Array], constraints: Array) -> list[Array] | None:
    """Weights for each predictor's (plots, columns) basis that raise some margin and lower none, or None.

    Few of the constraints bind, so they are added as they are found broken, and the linear programmes stay small
    whatever the number of plots.
    """
    plots, winners, losers = constraints.T
    ends = np.cumsum([basis.shape[1] for basis in bases])
    if not ends[-1]:
        return None

    def signs(predictor: int, rows: Array | slice) -> Array:
        return 1.0 * (winners[rows] == predictor) - (losers[rows] == predictor)

    def margin_matrix(rows: Array) -> Array:
        return np.hstack([basis[plots[rows]] * signs(k, rows)[:, None] for k, basis in enumerate(bases)])

    gain = np.concatenate(
        [np.bincount(plots, signs(k, slice(None)), len(basis)) @ basis for k, basis in enumerate(bases)]
    )
    enforced = np.arange(0, len(plots), len(plots) // _CONSTRAINTS_ADDED + 1)
    while True:
        solution = linprog(
            -gain, -margin_matrix(enforced), np.zeros(len(enforced)), bounds=(-1, 1), options={"presolve": False}
        )
        if not solution.success or -solution.fun < _LEAST_GAIN:
            return None
        weights = np.split(solution.x, ends[:-1])
        predictors = np.array([basis @ weight for basis, weight in zip(bases, weights, strict=True)])
        margins = predictors[winners, plots] - predictors[losers, plots]
        margins[enforced] = 0.0
        broken = np.flatnonzero(margins < -_SLACK)
        if not len(broken):
            return weights
        worst = broken[np.argsort(margins[broken])[:_CONSTRAINTS_ADDED]]
        enforced = np.concatenate([enforced, worst])
