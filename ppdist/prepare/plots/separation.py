"""Separation: a direction in which the coefficients can grow for ever while no plot's likelihood falls.

Under a flat prior the posterior is then improper, and any answer would be an artefact of where a sampler stopped.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing

_ADDED = 200  # constraints at a time
_SLACK = 1e-7


def refuse_separation(design: Array, pulls: Array, names: Sequence[str], flat: Array, outcome: str) -> None:
    """`flat` is (predictors, coefficients), `names` runs through it, and `pulls` is a likelihood's."""
    if (rising := _direction(design, pulls, flat)) is None:
        return
    # Name only coefficients that are needed, and rather a constant than a covariate.
    needed, constant = flat.copy(), np.ptp(design, axis=0) == 0
    for k, j in np.argwhere(flat & ~constant)[::-1]:
        needed[k, j] = False
        if (fewer := rising if abs(rising[k, j]) < _SLACK else _direction(design, pulls, needed)) is None:
            needed[k, j] = True
        else:
            rising = fewer
    blamed = [names[i] for i in np.flatnonzero(needed & ~constant if (needed & ~constant).any() else needed).tolist()]
    raise InputError(
        f"There is perfect separation: {listing(blamed)} can grow without limit, because the covariates alone tell "
        f"where some value of {outcome!r} never occurs. Under a flat prior there is then no posterior. The usual cause "
        "is a level of a category that lacks presences or a class (the reference level, if all others are named). "
        "Merge that level, drop the term, or give each named coefficient a proper prior, such as "
        f"--prior '{blamed[0]}=N(0,10)' for a level or a standardised covariate."
    )


def _direction(design: Array, pulls: Array, free: Array) -> Array | None:
    """A separating direction among the `free` coefficients, as its effect on the predictors' spread, or None.

    It maximises the sum of all margins with none negative. Few of those constraints bind, so they are added as they
    are found broken, and the linear programmes stay small whatever the number of plots.
    """
    plots, winners, losers = pulls.T
    # Orthonormal columns, so that one tolerance suits any units. Class 0 has none.
    factors = [np.linalg.qr(design[:, flags]) for flags in [np.zeros(design.shape[1], bool), *free]]
    columns = [q * len(design) ** 0.5 for q, _ in factors]
    splits = np.cumsum([q.shape[1] for q in columns])
    if not splits[-1]:
        return None

    def rows(chosen: Array) -> Array:
        signs = (1.0 * (winners[chosen] == k) - (losers[chosen] == k) for k in range(len(columns)))
        return np.hstack([q[plots[chosen]] * sign[:, None] for q, sign in zip(columns, signs, strict=True)])

    gain = np.concatenate(
        [np.bincount(plots, 1.0 * (winners == k) - (losers == k), len(q)) @ q for k, q in enumerate(columns)]
    )
    held = np.arange(0, len(plots), len(plots) // _ADDED + 1)
    while True:
        found = linprog(-gain, -rows(held), np.zeros(len(held)), bounds=(-1, 1), options={"presolve": False})
        if not found.success or -found.fun < 1e-4:
            return None
        parts = np.split(found.x, splits[:-1])
        effects = np.array([q @ part for q, part in zip(columns, parts, strict=True)])
        margins = effects[winners, plots] - effects[losers, plots]
        margins[held] = 0.0
        broken = np.flatnonzero(margins < -_SLACK)
        if not len(broken):
            break
        held = np.concatenate([held, broken[np.argsort(margins[broken])[:_ADDED]]])
    direction = np.zeros(free.shape)
    for row, flags, (_, r), part in zip(direction, free, factors[1:], parts[1:], strict=True):
        row[flags] = np.linalg.solve(r, part) * np.linalg.norm(r, axis=0)
    return direction
