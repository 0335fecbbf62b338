"""The QR decomposition of a design matrix, and the checks that its coefficients can be estimated at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.observed import Observed, penalty_rows

# Each of these is a relative size below which only rounding is left. They are round numbers.
_EXACT_FIT = 1e-12  # of the residuals, against the response
_COLLINEAR = 1e-10  # of what is new in a column of the design, against that column
_DEPENDENT = 1e-7  # of what is new in an outcome, against its spread
_INVOLVED = 1e-6  # of a column's part in a collinear column, against that column
_FEW_COEFFICIENTS = 5  # with no more, a lack of plots is not the covariates' fault


@dataclass(frozen=True)
class Regression:
    """A design X = Q R, and a first estimate β̂ of its coefficients."""

    orthonormal: Array  # Q: (n, p)
    rotation: Array  # R⁻¹
    estimate: Array  # β̂


def least_squares(
    design: Array, response: Array, coefficients: Sequence[str], penalties: Array | None = None
) -> tuple[Regression, Array]:
    """Fit ordinary least squares, or ridge regression with any `penalties`, and return the fit and its residuals."""
    q, rotation = orthonormalise(design, coefficients, penalties)
    residuals = response - q @ (q.T @ response)
    if np.linalg.norm(residuals) <= _EXACT_FIT * np.linalg.norm(response):
        raise InputError("The response is constant, or the covariates give it exactly: nothing is left to model.")
    return Regression(q, rotation, rotation @ (q.T @ response)), residuals


def orthonormalise(design: Array, coefficients: Sequence[str], penalties: Array | None = None) -> tuple[Array, Array]:
    """Return Q and R⁻¹ of an (n, p) design. `coefficients` names its columns, for errors.

    With `penalties`, R'R is X'X plus those on its diagonal, so that R exists for any penalised columns. The columns of
    Q = X R⁻¹ are then shorter than 1.
    """
    rows, width = design.shape
    pseudo_rows = penalty_rows(penalties, width)
    free = width - len(pseudo_rows)
    if rows < free + 2:
        raise InputError(
            f"{rows} plots are too few for {free} coefficients. At least {free + 2} are needed."
            + (" Covariates inside ridge(...) may be any number." if free > _FEW_COEFFICIENTS else "")
        )
    q, r = np.linalg.qr(np.vstack([design, pseudo_rows]) if len(pseudo_rows) else design)
    _refuse_collinear(r, coefficients)
    return q[:rows], np.linalg.inv(r)


def effective_width(orthonormal: Array) -> float:
    """The degrees of freedom that a regression with this Q uses. Without penalties, that is its number of columns."""
    return round(float(np.square(orthonormal).sum()), 6)


def _refuse_collinear(r: Array, names: Sequence[str]) -> None:
    lengths = np.linalg.norm(r, axis=0)
    for j, name in enumerate(names):
        if lengths[j] == 0:
            raise InputError(f"The term {name!r} is zero at every plot, so it cannot be estimated. Take it out.")
        if abs(r[j, j]) <= _COLLINEAR * lengths[j]:
            shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * lengths[:j] / lengths[j]
            others = [other for other, share in zip(names, shares, strict=False) if share > _INVOLVED]
            cause = "is constant" if others == ["Intercept"] else "is a combination of " + listing(others)
            raise InputError(f"The covariates are collinear: {name!r} {cause}. Take one of them out of the formula.")


def refuse_dependent(outcomes: Sequence[Observed], names: Sequence[str]) -> None:
    """Refuse an outcome that is a linear function of the others, because their covariance would be singular."""
    complete = np.all([outcome.seen for outcome in outcomes], axis=0)
    designs = [outcome.at_all_plots(outcome.design.T[outcome.is_unpenalised]) for outcome in outcomes]
    columns = np.vstack([np.ones(len(complete)), *designs])[:, complete].T
    for name, outcome in zip(names, outcomes, strict=True):
        values = outcome.at_all_plots(outcome.values)[complete]
        if len(np.unique(values)) > columns.shape[1] + 2:  # fewer values could be matched by chance
            basis = orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
            residuals = values - basis @ (basis.T @ values)
            if np.linalg.norm(residuals) <= _DEPENDENT * np.linalg.norm(values - values.mean()):
                raise InputError(
                    f"The outcome {name!r} is an exact combination of the others and the covariates. Leave its formula "
                    "out, and map it with `derived=`."
                )
        columns = np.column_stack([columns, values])
