"""`gp(a, b, ...)`: a smooth function of many covariates at once, with their interactions.

It is a predictive process whose knots lie in the covariates' space. Far from the plots there, it returns to the mean.
Its knots and the covariates' relevances are frozen at the plots. Its variance and its values are in the draws.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.symmetric import eigen
from ppdist.model.terms import relevance
from ppdist.model.terms.penalised import PenalisedTerm, check_keywords, label_of, size_option
from ppdist.model.terms.standardised import Standardised
from ppdist.model.terms.term import Evidence, Levels, WrittenTerm

_KNOTS = 100, 2, 500  # the default, the least and the most: round numbers
_NEGLIGIBLE = 1e-4  # the share of its prior variance at the plots that the dropped principal components may hold
_RUN = 512  # sites at a time, so that their correlations with the knots stay in the processor's cache
_DESCRIBED = 8  # the most relevant covariates that a summary names


@dataclass(frozen=True)
class CovariateProcess(PenalisedTerm):
    """Its columns are the principal components of the whitened basis at the plots."""

    covariates: Standardised
    relevances: Array  # (factors,)
    knots: Array  # (columns of the covariates, knots)
    weights: Array  # (coefficients, knots): from the correlations with the knots to the columns
    centres: Array  # (coefficients,)

    is_reported = False

    @classmethod
    def check(cls, written: WrittenTerm) -> None:
        check_keywords(written, constants=("k",))
        size_option(written, *_KNOTS)

    @classmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        """It has one column of zeros until it is `informed_by` the response."""
        covariates = Standardised.learn(written.factors, levels, data)
        knots = np.zeros((len(covariates.names), 1))
        relevances = np.ones(len(written.factors))
        return cls(written, _names(written, 1), 1.0, covariates, relevances, knots, np.zeros((1, 1)), np.zeros(1))

    def informed_by(self, data: Mapping[str, Array], evidence: Evidence) -> Self:
        values = self.covariates.at(data, evidence.responses.shape[1])
        rows = relevance.sample_rows(np.vstack([values, evidence.responses]))
        values, others, responses = (each.take(rows, axis=1) for each in (values, *evidence))
        others, responses = (each - each.mean(axis=1, keepdims=True) for each in (others, responses))
        if not (responses.any() and values.any()):
            return self
        owners = self.covariates.owners
        with blas.one_thread():
            problem = relevance.RelevanceProblem(values, owners, others, responses / responses.std())
            relevances, knots = _solved(_Keyed(problem), size_option(self.written, *_KNOTS))
            scales = relevances[owners, None]
            whitener = relevance.whitening(scales * knots)
            basis = whitener @ relevance.correlations(scales * knots, scales * values)
            variances, axes = eigen(np.atleast_2d(np.cov(basis, bias=True)))
        is_kept = np.cumsum(variances) > _NEGLIGIBLE * variances.sum()
        axes = axes[:, is_kept][:, ::-1].T
        return replace(
            self,
            coefficients=_names(self.written, len(axes)),
            mean_square=float(variances[is_kept].sum()),
            relevances=relevances,
            knots=knots,
            weights=axes @ whitener,
            centres=axes @ basis.mean(axis=1),
        )

    @property
    def relevance(self) -> dict[str, float]:
        return dict(zip(self.written.factors, self.relevances.tolist(), strict=True))

    @property
    def description(self) -> str:
        ranked = sorted(self.relevance.items(), key=lambda pair: -pair[1])
        named = ", ".join(f"{text} {value:.2g}" for text, value in ranked[:_DESCRIBED])
        return f"relevances in {self.label}: {named}{', ...' if len(ranked) > _DESCRIBED else ''}"

    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        scales = self.relevances[self.covariates.owners, None]
        points = self.covariates.at(data, rows)
        points *= scales
        knots = scales * self.knots
        columns = np.empty((len(self.weights), rows))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, rows, _RUN):
                run = slice(start, start + _RUN)
                uncentred = self.weights @ relevance.correlations(knots, points[:, run])
                np.subtract(uncentred, self.centres[:, None], out=columns[:, run])
        return columns.T

    def record(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        return {"mean_square": self.mean_square, "covariates": self.covariates.record(), **arrays}

    @classmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        covariates = Standardised.restore(written.factors, levels, record["covariates"])
        names = _names(written, len(record["centres"]))
        return cls(written, names, record["mean_square"], covariates, *(np.array(record[name]) for name in _ARRAYS))


_ARRAYS = ("relevances", "knots", "weights", "centres")


def _names(written: WrittenTerm, count: int) -> list[str]:
    return [f"{label_of(written)}[{number + 1}]" for number in range(count)]


class _Keyed:
    """A problem that is known by its values, so that models which differ only elsewhere share its solution."""

    def __init__(self, problem: relevance.RelevanceProblem) -> None:
        self.problem: relevance.RelevanceProblem | None = problem
        self._key = tuple((values.shape, hash(values.tobytes())) for values in vars(problem).values())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._key == other._key


@functools.lru_cache(maxsize=128)
def _solved(keyed: _Keyed, knot_count: int) -> tuple[Array, Array]:
    problem, keyed.problem = keyed.problem, None  # the cache keeps the key, but not the plots
    assert problem is not None
    return problem.solve(knot_count)
