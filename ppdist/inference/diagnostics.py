"""The summary of a fit, and what it means in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import listing
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.distributions import scalar_prior, stem

AT_A_BOUND = "bound of its prior"
_RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
_CAPTURED_LIMIT, _LEFTOVER_LIMIT = 0.5, 0.2
_LAPLACE_LIMIT = 0.25  # posterior SDs
# A mean is biased if it is off by both this share and this many standard errors. Two are enough, because a sound fit
# follows the mean of its own plots more closely than it would that of new ones.
_BIAS_LIMIT, _BIAS_ERRORS = 0.1, 2.0


def summarise(parameters: Mapping[str, Array]) -> pd.DataFrame:
    """One row for each (chain, draw) array, with rank-normalised split R-hat and effective sample sizes."""
    from arviz_stats.base import array_stats  # a second to import, which prediction need not spend

    rows = {}
    for name, draws in parameters.items():
        # ArviZ takes differences below 1e-15 for none, whatever the units.
        standard = (draws - draws.mean()) / (draws.std() or 1.0)
        # It also wants two chains for R-hat. One chain's halves can still be compared.
        half = draws.shape[1] // 2
        compared = standard if len(draws) > 1 else standard[0, : 2 * half].reshape(2, half)
        with np.errstate(all="ignore"):
            rows[name] = [
                draws.mean(),
                draws.std(ddof=1),
                *np.quantile(draws, [0.025, 0.5, 0.975]),
                float(array_stats.ess(standard, method="bulk")),
                float(array_stats.ess(standard, method="tail", prob=(0.05, 0.95))),
                float(array_stats.rhat(compared, method="rank")),
            ]
    columns = ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "rhat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def unwrapped(angles: Array) -> Array:
    """(chain, draw, ...) directions within 90° of their mean, so that 179° and 1° count as neighbours."""
    mean = np.degrees(np.angle(np.exp(2j * np.radians(angles)).mean(axis=(0, 1)))) / 2 % 180
    return (angles - mean + 90) % 180 + mean - 90


def notes(table: pd.DataFrame, model: FrozenModel, facts: Mapping[str, Any]) -> list[str]:
    """What a user should know before trusting the fit, whose store has these `facts`. Empty when all is well."""
    mcmc = facts["method"] == "mcmc"
    found = _on_chains(table, facts["chains"]) if mcmc else _on_laplace(facts["laplace_error"])
    if found and model.variation.moves_knots:
        found.append(
            "Many layouts of the knots fit about as well, and a chain seldom leaves its own, so more draws may not "
            "help. Predictions average over the chains: check them with 'ppdist validate'."
        )
    return [*notes_on_means(model, facts).values(), *found, *_on_bounds(table, model), *_on_knots(table, model, facts)]


def notes_on_means(model: FrozenModel, facts: Mapping[str, Any]) -> dict[str, str]:
    """By its name, a note on each outcome or class whose predictive mean at the plots is clearly not the plots' own."""
    transforms = {design.formula.outcome: design.formula.transform for design in model.designs}
    found = {}
    for record in facts.get("plot_means", []):
        name, observed, predicted = record["name"], record["observed"], record["predicted"]
        if abs(predicted - observed) <= max(_BIAS_LIMIT * record["size"], _BIAS_ERRORS * record["se"]):
            continue
        remedy = "Check the family, the priors and that the formula has an intercept."
        if (transform := transforms.get(name, "identity")) != "identity":
            other = f"{name} as it is" if transform == "sqrt" else f"sqrt({name}), or {name} as it is"
            remedy = f"On the scale of {transform}() it is far from normal, as with many zeros. Try {other}."
        found[name] = (
            f"The fit's mean of {name!r} at the plots is {predicted:.4g}, but their own is {observed:.4g}, so means "
            f"and totals from it are too {'high' if predicted > observed else 'low'}. {remedy}"
        )
    return found


def _on_laplace(error: float) -> list[str]:
    if error <= _LAPLACE_LIMIT:
        return []
    return [
        f"The Laplace approximation is poor here: it is off by about {error:.2f} posterior SDs, and should be within "
        f"{_LAPLACE_LIMIT}. Fit again with --method mcmc."
    ]


def _on_chains(table: pd.DataFrame, chains: int) -> list[str]:
    found = []
    if len(unsettled := table[~(table["rhat"] <= _RHAT_LIMIT)]):
        found.append(
            f"The chains disagree on {listing(unsettled.index)}: R-hat reaches {unsettled['rhat'].max():.3f}, and "
            f"should be at most {_RHAT_LIMIT}. Do not rely on the intervals yet. Run more draws."
        )
    if len(scarce := table[~(table["ess_bulk"] >= _ESS_PER_CHAIN * chains)]):
        found.append(
            f"There are too few effective draws of {listing(scarce.index)}: as few as "
            f"{scarce['ess_bulk'].min():.0f}, where {_ESS_PER_CHAIN * chains} are wanted. Run more draws."
        )
    return found


def _on_bounds(table: pd.DataFrame, model: FrozenModel) -> list[str]:
    found = []
    for name, prior in model.scalar_priors.items():
        reported = model.diagonals.get(name, name)
        for side, bound, tail in zip(("lower", "upper"), prior.bounds, ("q2.5", "q97.5"), strict=True):
            if (stem(name), bound) == ("interaction", 1):  # it means nothing beyond
                continue
            if not (0 < bound < np.inf and _presses(bound, table.at[reported, tail], table.at[reported, "q50"])):
                continue
            if bound not in scalar_prior(name, model.priors[name]).bounds:
                found.append(
                    f"{reported} is pressing against its limit of {bound:g}: neither the data nor the prior bound it, "
                    "and the coefficients grow with it. Give it a prior with a light tail, such as the default."
                )
            else:
                found.append(
                    f"{reported} is pressing against the {side} {AT_A_BOUND}, {bound:.4g}, so the prior limits "
                    f"it and the data do not. Unless that bound is known, fit again with a wider prior on {name}."
                )
    return found


def _on_knots(table: pd.DataFrame, model: FrozenModel, facts: Mapping[str, Any]) -> list[str]:
    """Sparse knots may also stretch the fitted range until they seem to carry it, which only the residuals show."""
    captured, leftover = facts["captured_share"], facts.get("neighbour_correlation")
    if captured is not None and captured < _CAPTURED_LIMIT:
        shortest = min(table.at[name, "q50"] for name in model.entries("range"))
        cause = f" for the fitted range of {shortest:.4g}: they carry only {captured:.0%} of the spatial variance"
    elif leftover is not None and leftover > _LEFTOVER_LIMIT:
        cause = f": the residuals of neighbouring plots still have a correlation of {leftover:.2f} or more"
    else:
        return []
    return [f"The knots are too sparse{cause}, so maps will miss local detail. {_remedy(model)}"]


def _remedy(model: FrozenModel) -> str:
    more = "more knots: 'ppdist knots' shows how many."
    if model.variation.name:
        return "Use more --knots" + (" or --time-knots." if model.knot_times else ".")
    if "nearest" in model.family.local_processes and (model.family.is_conjugate or model.loading.simple):
        return f"Use --process nearest, which also draws on the plots near each pixel, or {more}"
    return f"Use {more}"


def _presses(bound: float, tail: float, median: float) -> bool:
    """Whether a tail ends at the bound. The ratio is 0.05 for a flat density, and 0.15 for a normal cut at 1.9 SD."""
    return abs(np.log(tail / bound)) < 0.15 * abs(np.log(median / tail))
