"""How each process turns one Gaussian outcome into the solver's Gram matrix.

`columns` is the transpose of [X y], of shape (p + 1, n). Covariances are in units of the nugget τ², which is the
solver's overall scale, so they depend only on the kernel and the ratio σ² / τ².
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import ROWS, Gram
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import standardise, unexplained
from ppdist.solver.residuals.dense import Dense, Rows
from ppdist.solver.residuals.network import network_of
from ppdist.solver.residuals.sparse import Residual


@dataclass(frozen=True)
class Reduction:
    """The plots reduced to a Gram matrix."""

    gram: Gram
    # From a draw of the solver's z and β, and τ², to a draw of the process at the knots: with no generator, its mean.
    knot_values: Callable[[Array, Array, float, np.random.Generator | None], Array]


RowSum = Callable[[KnotBasis, float, float], Gram]  # `low_rank_gram` over all plots, wherever they are kept


def reduce_plots(
    model: FrozenModel, sites: Array, columns: Array, ratio: float, parameters: Array, sum_rows: RowSum | None = None
) -> Reduction:
    if not model.process.spatial:
        return Reduction(Gram.of_whitened(columns, 0.0), lambda *_: np.empty(0))
    if model.process.is_dense:
        return _dense(model, sites, columns, math.sqrt(ratio), parameters)
    basis = KnotBasis.at(model.kernel, model.knot_points, parameters)
    if model.process.is_local:
        network = network_of(model, sites)
        loads, columns = np.full((1, sites.shape[1]), math.sqrt(ratio)), columns[:, network.order]
        residual = Residual.of(network.links, [basis], loads, np.eye(1), columns)
        gram = network.factorise(residual.covariances).gram(residual.columns)
    else:
        sum_rows = sum_rows or functools.partial(low_rank_gram, sites=sites, columns=columns)
        gram = sum_rows(basis, ratio, ratio if model.process.keeps_residual else 0.0)
    return Reduction(gram, lambda z, *_: math.sqrt(ratio) * (basis.factor @ z))


def low_rank_gram(basis: KnotBasis, ratio: float, residual: float, sites: Array, columns: Array) -> Gram:
    """For the covariance ratio b(s)'b(t), plus 1 + residual (1 - |b(s)|²) on the diagonal."""
    knots, rows = len(basis.factor), sites.shape[1]
    size = knots + len(columns)
    matrix, buffer, variance = np.zeros((size, size)), blas.aligned(size * ROWS), np.empty(rows)
    for start in range(0, rows, ROWS):
        part = slice(start, min(start + ROWS, rows))
        block = buffer[: size * (part.stop - start)].reshape(size, -1)
        variance[part] = 1 + residual * unexplained(basis.fill(sites[:, part], block[:knots]))
        block[knots:] = columns[:, part]
        standardise(block, variance[part])
        blas.add_gram(matrix, block)
    matrix[:knots] *= math.sqrt(ratio)
    matrix[:, :knots] *= math.sqrt(ratio)
    return Gram(matrix, float(np.log(variance).sum()), rows)


def _dense(model: FrozenModel, sites: Array, columns: Array, load: float, parameters: Array) -> Reduction:
    rows = Rows.of(sites, np.ones((1, sites.shape[1]), bool), columns)
    dense = Dense(model.kernel, model.knot_points, parameters[None], rows, np.full(rows.seen.shape, load), np.eye(1))
    return Reduction(dense.gram, lambda z, beta, tau2, rng: load * dense.knot_values(beta, math.sqrt(tau2), rng)[0])
