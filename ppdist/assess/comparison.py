"""Ranking fits of the same plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.assess.pointwise import pointwise
from ppdist.core import blas
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn, whole_number
from ppdist.io.fingerprint import digest
from ppdist.io.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.posterior_store import StoredFit
from ppdist.jobs.progress import meter
from ppdist.model.levels import levels_of, positions_of

_FEWEST_DRAWS, _HIGHEST_SHAPE = 100, 0.7


def compare(
    posteriors: Mapping[str, Posterior | PathLike] | Sequence[Posterior | PathLike],
    *,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
) -> pd.DataFrame:
    """Criteria for fits of the same plots and outcomes: a list of them, or a dictionary by name.

    Returns
    -------
    A row for each, the best `elpd_loo` first. That is PSIS-LOO, with `elpd_diff` from the best, their standard errors,
    `p_loo`, and the number of plots with a `high_k`. Lower is better for `DIC`, with its `pD`, and for Gelfand and
    Ghosh's `D`, the sum of `G` and `P`.
    """
    fits, draws = _named(posteriors), whole_number("draws", draws, _FEWEST_DRAWS, defaults.MOST_DRAWS)
    orders, seed = _matched(fits), whole_number("seed", seed, 0)
    scales = {
        (*sorted((each.formula.outcome, each.formula.transform) for each in fit.model.designs),)
        for fit in fits.values()
    }
    rows, elpds = {}, {}
    for name, fit in fits.items():
        terms = _terms(name, fit, draws, seed)
        jacobian = _log_jacobian(name, fit) if len(scales) > 1 else 0.0
        elpds[name], totals = (terms["elpd"] + jacobian)[orders[name]], terms.sum()
        effective = totals["mean_deviance"] - totals["deviance_at_mean"]
        rows[name] = {
            "elpd_loo": elpds[name].sum(),
            "elpd_se": elpds[name].std() * len(terms) ** 0.5,
            "p_loo": totals["p_loo"],
            "high_k": int((terms["k"] > _HIGHEST_SHAPE).sum()),
            "DIC": totals["mean_deviance"] + effective - 2 * np.sum(jacobian),
            "pD": effective,
            "G": totals["G"],
            "P": totals["P"],
            "D": totals["G"] + totals["P"],
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model").sort_values("elpd_loo", ascending=False)
    gaps = np.array([elpds[name].to_numpy() - elpds[table.index[0]].to_numpy() for name in table.index])
    table.insert(2, "elpd_diff", gaps.sum(axis=1))
    table.insert(3, "diff_se", gaps.std(axis=1, ddof=1) * gaps.shape[1] ** 0.5)
    if len(scales) > 1:
        warn("The responses have different transforms. G, P and D are each on their own scale, and do not compare.")
    if len(doubtful := table.index[table["high_k"] > 0.01 * gaps.shape[1]]):
        warn(f"PSIS-LOO is unreliable at over 1% of the plots for {listing(doubtful)}. Use 'ppdist validate' too.")
    return table


def _named(posteriors: Any) -> dict[str, StoredFit]:
    if isinstance(posteriors, Mapping):
        fits = {str(name): stored_fit(each) for name, each in posteriors.items()}
    else:
        given = [*map(stored_fit, posteriors if isinstance(posteriors, list | tuple) else [posteriors])]
        choices = [fit.store.location.name for fit in given], [repr(fit.store.location) for fit in given]
        if len({*choices[1]}) < len(given):
            raise InputError("One fit is given twice.")
        fits = dict(zip(choices[len({*choices[0]}) < len(given)], given, strict=True))
    if not fits:
        raise InputError("There is no fit to compare.")
    return fits


def _matched(fits: Mapping[str, StoredFit]) -> dict[str, Array]:
    """For each, an order of its plots that is the same in all."""
    orders, marks = {}, {}
    for name, fit in fits.items():
        model, columns = fit.model, fit.columns
        rows = [*columns.coordinates(model)]
        for outcome, own in sorted(
            zip(model.loading.outcomes, columns.outcomes(model), strict=True), key=lambda pair: pair[0]
        ):
            values = columns.data[outcome][own.seen]
            values = positions_of(values, levels_of(values)) if values.dtype == object else values
            rows += [1.0 * own.seen, own.everywhere(values) + 0.0]
        orders[name] = np.lexsort(rows)
        marks[name] = model.family.gaussian, digest(np.array(rows)[:, orders[name]])
    (first, mark), *others = marks.items()
    for name, other in others:
        if other[0] != mark[0]:
            raise InputError(
                f"Only one of {first!r} and {name!r} is Gaussian, and a density does not compare with a "
                "probability. Use 'ppdist validate'."
            )
        if other != mark:
            counts = " and ".join(f"{len(orders[each]):,}" for each in (first, name))
            raise InputError(
                f"{first!r} and {name!r} are not fits of the same observations: they have {counts} plots. Use the same "
                "outcomes and coordinates, and only the rows that have every model's covariates."
            )
    return orders


def _terms(name: str, fit: StoredFit, draws: int, seed: int) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    if (count := min(draws, len(fit.draws))) < _FEWEST_DRAWS:
        raise InputError(
            f"{name!r} has {count} draws, and at least {_FEWEST_DRAWS} are needed. Lengthen it with --draws."
        )
    found = np.empty((len(fit.columns.values), 7))
    with blas.one_thread(), meter("Comparing", len(found)) as advance, np.errstate(all="ignore"):
        for rows, each in pointwise(fit, count, seed):
            # ArviZ refuses weights that are all alike, as they are for a plot that is certain.
            loo = array_stats.loo((each.log_likelihood + np.linspace(0, 1e-9, count))[:, None])
            found[rows] = np.column_stack([*loo, each.mean_deviance, each.deviance_at_mean, each.misfit, each.penalty])
            advance(len(rows))
    return pd.DataFrame(found, columns=["elpd", "k", "p_loo", "mean_deviance", "deviance_at_mean", "G", "P"])


def _log_jacobian(name: str, fit: StoredFit) -> Array:
    """For each plot, from the transformed responses to their own scales."""
    model, total = fit.model, np.zeros(len(fit.columns.values))
    for outcome, response, own in zip(
        model.loading.outcomes, model.transforms, fit.columns.outcomes(model), strict=True
    ):
        with np.errstate(divide="ignore"):
            total += own.everywhere(np.log(response.slope(fit.columns.data[outcome][own.seen])))
    if not np.isfinite(total).all():
        raise InputError(
            f"{name!r} has a square root of 0, whose density compares with no other transform's. Use 'ppdist validate'."
        )
    return total
