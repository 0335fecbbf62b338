"""Ranking fits of the same plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.assess.leave_one_out.estimate import FEWEST_DRAWS, improved
from ppdist.assess.leave_one_out.importance import Estimate, smoothed_estimate
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, warn, whole_number
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.formula.levels import levels_of, positions_of
from ppdist.model.two_part import POSITIVE, PRESENCE
from ppdist.prediction.at_plots.blocks import PlotBlocks
from ppdist.progress import meter


def compare(
    posteriors: Mapping[str, Posterior | PathLike] | Sequence[Posterior | PathLike],
    *,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
) -> pd.DataFrame:
    """Rank fits of the same plots and outcomes by how well each plot is predicted from the others.

    Parameters
    ----------
    posteriors
        The fits or the paths of their stores, as a list, or as a dictionary by name.
    draws
        The most posterior draws that are used of each fit.
    seed
        The seed of the parts that are simulated.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, the best `elpd_loo` first. That is the sum of the plots' leave-one-out log densities, with
        `elpd_diff` from the best, their standard errors, `p_loo`, and as `high_k` the number of plots at which the
        estimate has failed. Lower is better for `DIC`, with its `pD`, and for Gelfand and Ghosh's `D`, the sum of `G`
        and `P`. `DIC` is missing where it has failed, which a negative `pD` shows. A two-part fit has no `D`.

        A fit whose `elpd_loo` cannot be trusted gives a warning, is not `reliable`, comes last, and has no `elpd_diff`.
        If that leaves only one fit, nothing is ranked: no fit has an `elpd_diff`, and the rows are in the order given.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> models = {
    ...     "mean only": ppdist.Model("height ~ 1", process="none"),
    ...     "elevation": ppdist.Model("height ~ elev", process="none"),
    ... }
    >>> fits = {name: ppdist.fit(model, plots, crs="EPSG:32633", method="laplace") for name, model in models.items()}
    >>> ppdist.compare(fits).index.tolist()
    ['elevation', 'mean only']
    """
    fits = _named(posteriors)
    draws = whole_number("draws", draws, FEWEST_DRAWS, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    orders = _matched(fits)
    transforms_differ = len({_transforms(fit) for fit in fits.values()}) > 1
    rows = {}
    elpds = {}  # of each plot, in the order that all fits share
    for name, fit in fits.items():
        jacobian = _log_jacobian(name, fit) if transforms_differ else 0.0
        terms, estimate = (_terms_of_two_parts if fit.inner else _terms)(name, fit, draws, seed)
        totals = terms.sum(skipna=False)
        elpds[name] = (estimate.elpd + jacobian)[orders[name]]
        effective_parameters = totals["mean_deviance"] - totals["deviance_at_mean"]
        doubt = _doubt(fit, estimate)
        if doubt is not None:
            warn(f"{name!r} is not ranked, because {doubt}. Score it with 'ppdist validate'.")
        rows[name] = {
            "elpd_loo": elpds[name].sum(),
            "elpd_se": elpds[name].std(ddof=1) * len(terms) ** 0.5,
            "elpd_diff": np.nan,
            "diff_se": np.nan,
            "p_loo": totals["lppd"] - estimate.elpd.sum(),
            "high_k": int(estimate.failed.sum()),
            "DIC": totals["mean_deviance"] + effective_parameters - 2 * np.sum(jacobian),
            "pD": effective_parameters,
            "G": totals["G"],
            "P": totals["P"],
            "D": totals["G"] + totals["P"],
            "reliable": doubt is None,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    if transforms_differ:
        warn("The responses have different transforms. G, P and D are each on their own scale, and do not compare.")
    # The deviance at the posterior mean can exceed the mean deviance if the nugget may be near 0. DIC is then void.
    table["DIC"] = table["DIC"].where(table["pD"] >= 0)
    return _ranked(table, elpds)


def _doubt(fit: StoredFit, estimate: Estimate) -> str | None:
    """The reason why a fit's `elpd_loo` cannot be trusted, if there is one."""
    bias = fit.model.variation.leave_one_out_bias
    if bias is not None:
        return bias
    if not estimate.holds:
        return (
            f"its leave-one-out estimate has failed at {estimate.failed.sum():,} of {len(estimate.failed):,} plots. "
            "Those sway the fit too much, as an outlier or the only plot of a category does, or it has too few draws"
        )
    return None


def _ranked(table: pd.DataFrame, elpds: Mapping[str, Array]) -> pd.DataFrame:
    """Put the reliable fits first, best to worst, with their differences from the best. `elpds` holds each plot's."""
    reliable = table[table["reliable"]].sort_values("elpd_loo", ascending=False, kind="stable").index
    if len(reliable) < min(2, len(table)):
        return table
    table = table.loc[[*reliable, *table.index[~table["reliable"]]]].copy()
    for name in reliable:
        gaps = elpds[name] - elpds[reliable[0]]
        table.loc[name, ["elpd_diff", "diff_se"]] = gaps.sum(), gaps.std(ddof=1) * len(gaps) ** 0.5
    return table


def _named(posteriors: Any) -> dict[str, StoredFit]:
    """Open the fits. Those of a list are named by their stores' names, or by their whole addresses if two are alike."""
    if isinstance(posteriors, Mapping):
        fits = {str(name): stored_fit(posterior) for name, posterior in posteriors.items()}
    else:
        given = [*map(stored_fit, posteriors if isinstance(posteriors, list | tuple) else [posteriors])]
        addresses = [repr(fit.store.location) for fit in given]
        if len(set(addresses)) < len(given):
            raise InputError("One fit is given twice.")
        names = [fit.store.location.name for fit in given]
        fits = dict(zip(names if len(set(names)) == len(given) else addresses, given, strict=True))
    if not fits:
        raise InputError("There is no fit to compare.")
    return fits


def _transforms(fit: StoredFit) -> frozenset[tuple[str, str]]:
    return frozenset((design.formula.outcome, design.formula.transform) for design in fit.model.designs)


def _observations(fit: StoredFit) -> Array:
    """A column for each plot: its coordinates, and for each outcome by name, whether it was seen and its value."""
    model = fit.model
    rows = [*fit.columns.coordinates(model)]
    outcomes = dict(zip(model.loading.outcomes, fit.columns.outcomes(model), strict=True))
    for name in sorted(outcomes):
        outcome = outcomes[name]
        values = fit.columns.data[name][outcome.seen]
        if values.dtype == object:
            values = positions_of(values, levels_of(values))
        rows += [1.0 * outcome.seen, outcome.at_all_plots(values) + 0.0]  # adding zero turns -0.0 into 0.0
    return np.array(rows)


def _masses(fit: StoredFit) -> Array:
    """For each outcome by name, flags of the plots whose value has a probability in this fit, and not a density."""
    model = fit.model
    flags = {
        name: model.family.of_outcome(j).has_mass_at(fit.columns.data[name]) & pd.notna(fit.columns.data[name])
        for j, name in enumerate(model.loading.outcomes)
    }
    return np.array([1.0 * flags[name] for name in sorted(flags)])


def _matched(fits: Mapping[str, StoredFit]) -> dict[str, Array]:
    """Check that the fits have the same observations, and give for each the order that lines its plots up with all."""
    orders = {}
    signatures = {}
    for name, fit in fits.items():
        observations = _observations(fit)
        orders[name] = np.lexsort(observations)
        signatures[name] = digest(_masses(fit)[:, orders[name]]), digest(observations[:, orders[name]])
    (first, signature), *others = signatures.items()
    for name, other in others:
        if other[1] == signature[1] and other[0] != signature[0]:
            raise InputError(
                f"Only one of {first!r} and {name!r} has a continuous response at some plots, such as the zeros, and a "
                "density does not compare with a probability. Use 'ppdist validate'."
            )
        if other != signature:
            counts = f"{len(orders[first]):,} and {len(orders[name]):,}"
            raise InputError(
                f"{first!r} and {name!r} are not fits of the same observations: they have {counts} plots. Use the same "
                "outcomes and coordinates, and only the rows that have every model's covariates."
            )
    return orders


def _terms(name: str, fit: StoredFit, draws: int, seed: int) -> tuple[pd.DataFrame, Estimate]:
    """Each plot's terms of DIC and D, with its log density given all plots as `lppd`; and its leave-one-out density."""
    count = min(draws, len(fit.draws))
    if count < FEWEST_DRAWS:
        raise InputError(
            f"{name!r} has {count} draws, and at least {FEWEST_DRAWS} are needed. Fit it with more `draws=`."
        )
    plots = len(fit.columns.values)
    names = ["mean_deviance", "deviance_at_mean", "G", "P"]
    values = np.empty((plots, len(names)))
    conditional = Estimate(np.empty(plots), np.empty(plots, bool), np.empty(plots))
    rng = np.random.default_rng(seed)
    with blas.one_thread(), np.errstate(all="ignore"):
        with meter("Comparing", plots) as advance:
            for each in PlotBlocks(fit.model, fit.draws.thin(count), fit.columns, seed).at(np.arange(plots), rng):
                rows = each.rows
                block = each.pointwise(rng)
                part = smoothed_estimate(block.log_likelihood)
                conditional.elpd[rows] = part.elpd
                conditional.failed[rows] = part.failed
                conditional.correction[rows] = part.correction
                values[rows] = np.column_stack(
                    [block.mean_deviance, block.deviance_at_mean, block.misfit, block.penalty]
                )
                advance(len(rows))
        terms = pd.DataFrame(values, columns=names).assign(lppd=conditional.elpd + conditional.correction)
        return terms, improved(fit, conditional, count, seed)


def _terms_of_two_parts(name: str, fit: StoredFit, draws: int, seed: int) -> tuple[pd.DataFrame, Estimate]:
    """A plot's density is the product of the parts'. G and P would be on two scales, and are left missing."""
    terms, estimate = _terms(name, fit.inner[PRESENCE], draws, seed)
    own_terms, own = _terms(name, fit.inner[POSITIVE], draws, seed)
    positive = _is_positive(fit)
    terms[positive] += own_terms.to_numpy()
    estimate.elpd[positive] += own.elpd
    estimate.failed[positive] |= own.failed
    estimate.correction[positive] += own.correction
    return terms.assign(G=np.nan, P=np.nan), estimate


def _is_positive(fit: StoredFit) -> Array:
    """Flag the plots of a two-part fit that its second part has."""
    (outcome,) = fit.model.loading.outcomes
    return np.asarray(fit.columns.data[outcome] > 0)


def _log_jacobian(name: str, fit: StoredFit) -> Array:
    """What to add to each plot's log density, to take it from the transformed responses to their own scales."""
    model = fit.model
    total = np.zeros(len(fit.columns.values))
    if fit.inner:
        total[_is_positive(fit)] = _log_jacobian(name, fit.inner[POSITIVE])
        return total
    for j, outcome in enumerate(fit.columns.outcomes(model)):
        values = fit.columns.data[model.loading.outcomes[j]][outcome.seen]
        with np.errstate(divide="ignore"):
            total += outcome.at_all_plots(np.log(model.transforms[j].slope(values)))
    if not np.isfinite(total).all():
        raise InputError(
            f"{name!r} has a root of 0, whose density compares with no other transform's. Use 'ppdist validate'."
        )
    return total
