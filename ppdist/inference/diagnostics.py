"""The summary of a fit, and the notes that say in plain words when it should not be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import listing
from ppdist.model.formula.aliases import quoted
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.distributions import scalar_prior, stem

AT_A_BOUND = "bound of its prior"
# These two limits are those that Vehtari et al. (2021) recommend for rank-normalised diagnostics.
RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
# These three are round numbers.
_LEAST_CAPTURED = 0.5  # the share of the spatial variance that the knots should carry
_NEIGHBOUR_CORRELATION_LIMIT = 0.2  # between the residuals of neighbouring plots
LAPLACE_LIMIT = 0.25  # posterior SDs
# A mean is biased if it is off by both this share and this many standard errors. Two are enough, because a sound fit
# follows the mean of its own plots more closely than it would that of new ones.
_BIAS_SHARE = 0.1
_BIAS_ERRORS = 2.0
# The shares of zeros among the plots, and of negative values among their predictions, that are noted: round numbers.
_MANY_ZEROS = 0.1
_MANY_NEGATIVES = 0.05
# The gap between a bound and the 2.5% tail, against that between the tail and the median, on the log scale. The ratio
# is 0.05 for a flat density, and 0.15 for a normal that is cut at 1.9 SDs.
_PRESSING_RATIO = 0.15
_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "rhat"]


def summarise(parameters: Mapping[str, Array]) -> pd.DataFrame:
    """Make one row for each (chain, draw) array, with rank-normalised split R-hat and effective sample sizes."""
    rows = {name: _summary_row(draws) for name, draws in parameters.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("parameter")


def _summary_row(draws: Array) -> list[float]:
    from arviz_stats.base import array_stats  # takes a second to import, which prediction need not spend

    # ArviZ takes differences below 1e-15 for none, whatever the units.
    standardised = (draws - draws.mean()) / (draws.std() or 1.0)
    # It also wants two chains for R-hat. One chain's halves can still be compared.
    half = draws.shape[1] // 2
    compared = standardised if len(draws) > 1 else standardised[0, : 2 * half].reshape(2, half)
    with np.errstate(all="ignore"):
        return [
            draws.mean(),
            draws.std(ddof=1),
            *np.quantile(draws, [0.025, 0.5, 0.975]),
            float(array_stats.ess(standardised, method="bulk")),
            float(array_stats.ess(standardised, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(compared, method="rank")),
        ]


def unwrapped(angles: Array) -> Array:
    """Shift (chain, draw, ...) directions in degrees to within 90° of their mean, so that 179° is next to 1°."""
    mean = np.degrees(np.angle(np.exp(2j * np.radians(angles)).mean(axis=(0, 1)))) / 2 % 180
    return (angles - mean + 90) % 180 + mean - 90


def notes(table: pd.DataFrame, model: FrozenModel, facts: Mapping[str, Any], *, on_knots: bool = True) -> list[str]:
    """Say what a user should know before trusting a fit. The list is empty when all is well.

    `table` is the fit's summary, and `facts` are the attributes of its store.
    """
    if facts["method"] == "mcmc":
        on_method = _notes_on_chains(table, facts["chains"])
    else:
        on_method = _notes_on_laplace(facts["laplace_error"]) if "laplace_error" in facts else []
    if on_method:
        on_method += model.variation.notes_on_poor_mixing
    return [
        *notes_on_response(model, facts),
        *on_method,
        *_notes_on_bounds(table, model),
        *(_notes_on_knots(table, model, facts) if on_knots else []),
    ]


def notes_on_response(model: FrozenModel, facts: Mapping[str, Any]) -> list[str]:
    """Give the notes on how well the family suits the response, which are all that a two-part model has as a whole."""
    on_support = [_note_on_support(record) for record in facts.get("plot_means", [])]
    return [*notes_on_means(model, facts).values(), *filter(None, on_support)]


def _note_on_support(record: Mapping[str, Any]) -> str | None:
    """Say which option suits an outcome that is never negative, if it has many zeros or negative predictions."""
    name = record["name"]
    negative = record.get("negative_share", 0.0)
    zeros = record.get("zero_share", 0.0)
    faults = [f"is 0 at {zeros:.0%} of the plots, which this family cannot give"] if zeros > _MANY_ZEROS else []
    if negative > _MANY_NEGATIVES:
        faults.append(f"is never negative, but {negative:.0%} of the fit's predictions at the plots are")
    if not faults:
        return None
    if zeros:
        remedy = f"sqrt({quoted(name)}) with `zeros=True`, or `family='tweedie'`"
    else:
        remedy = f"sqrt({quoted(name)}), or `family='gamma'`"
    return f"{name!r} {'. It '.join(faults)}. Fit {remedy}. For a share, use `family='beta'`."


def notes_on_means(model: FrozenModel, facts: Mapping[str, Any]) -> dict[str, str]:
    """Give a note for each outcome or class whose predictive mean at the plots is clearly not the plots' own mean."""
    transforms = {design.formula.outcome: design.formula.transform_function for design in model.designs}
    by_name = {}
    for record in facts.get("plot_means", []):
        name = record["name"]
        observed = record["observed"]
        predicted = record["predicted"]
        if abs(predicted - observed) <= max(_BIAS_SHARE * record["size"], _BIAS_ERRORS * record["se"]):
            continue
        by_name[name] = (
            f"The fit's mean of {name!r} at the plots is {predicted:.4g}, but their own is {observed:.4g}, so means "
            f"and totals from it are too {'high' if predicted > observed else 'low'}. "
            + _remedy_for_bias(name, transforms.get(name, "identity"))
        )
    return by_name


def _remedy_for_bias(name: str, transform: str) -> str:
    if transform == "identity":
        return "Check the family, the priors and that the formula has an intercept. Too few knots can also cause it."
    other = f"{name} as it is" if transform == "sqrt" else f"sqrt({name}), or {name} as it is"
    return f"On the scale of {transform}() it is far from normal, as with many zeros. Try {other}."


def _notes_on_laplace(error: float) -> list[str]:
    if error <= LAPLACE_LIMIT:
        return []
    return [
        f"The Laplace approximation is poor here: it is off by about {error:.2f} posterior SDs, and should be within "
        f"{LAPLACE_LIMIT}. Fit again with `method='mcmc'`."
    ]


def _notes_on_chains(table: pd.DataFrame, chains: int) -> list[str]:
    """Check R-hat and the effective sample sizes. The comparisons are negated, so that a NaN fails them."""
    texts = []
    unconverged = table[~(table["rhat"] <= RHAT_LIMIT)]
    if len(unconverged):
        texts.append(
            f"The chains disagree on {listing(unconverged.index)}: R-hat reaches {unconverged['rhat'].max():.3f}, and "
            f"should be at most {RHAT_LIMIT}. Do not rely on the intervals yet. Run more draws."
        )
    scarce = table[~(table["ess_bulk"] >= _ESS_PER_CHAIN * chains)]
    if len(scarce):
        texts.append(
            f"There are too few effective draws of {listing(scarce.index)}: as few as "
            f"{scarce['ess_bulk'].min():.0f}, where {_ESS_PER_CHAIN * chains} are wanted. Run more draws."
        )
    return texts


def _notes_on_bounds(table: pd.DataFrame, model: FrozenModel) -> list[str]:
    """Report each parameter whose posterior ends at a bound of its prior, or at the limit that its family sets."""
    texts = []
    own_names = [entry.name for entry in model.own_parameters.entries]
    for name, prior in model.scalar_priors.items():
        reported = model.diagonals.get(name, name)
        of_prior = []
        for side, bound, tail in zip(("lower", "upper"), prior.bounds, ("q2.5", "q97.5"), strict=True):
            if stem(name) == "interaction" and bound == 1:  # it is not defined beyond 1, so no prior can be wider
                continue
            if not (0 < bound < np.inf and _presses(bound, table.at[reported, tail], table.at[reported, "q50"])):
                continue
            if bound in scalar_prior(name, model.priors[name]).bounds:
                of_prior.append(f"the {side} {AT_A_BOUND}, {bound:.4g}")
            elif reported in own_names:
                texts.append(
                    f"{reported} is pressing against its limit of {bound:g}, so another family may suit better."
                )
            else:
                texts.append(
                    f"{reported} is pressing against its limit of {bound:g}: neither the data nor the prior bound it, "
                    "and the coefficients grow with it. Give it a prior with a light tail, such as the default."
                )
        if len(of_prior) == 2:
            texts.append(
                f"{reported} is pressing against {', and '.join(of_prior)}, so the plots say little about it. The "
                "intervals allow for every value between those, and need no other prior unless it may lie beyond."
            )
        elif of_prior:
            texts.append(
                f"{reported} is pressing against {of_prior[0]}, so the prior limits it and the data do not. Unless "
                f"that bound is known, fit again with a wider prior on {name}."
            )
    return texts


def _presses(bound: float, tail: float, median: float) -> bool:
    """Whether the posterior's tail ends at the bound."""
    return abs(np.log(tail / bound)) < _PRESSING_RATIO * abs(np.log(median / tail))


def _notes_on_knots(table: pd.DataFrame, model: FrozenModel, facts: Mapping[str, Any]) -> list[str]:
    """Report knots that are too sparse.

    Sparse knots may stretch the fitted range until they seem to carry the process, which only the residuals show.
    """
    captured = facts["captured_share"]
    correlation = facts.get("neighbour_correlation")
    if captured is not None and captured < _LEAST_CAPTURED:
        shortest = min(table.at[name, "q50"] for name in model.entries("range"))
        cause = f" for the fitted range of {shortest:.4g}: they carry only {captured:.0%} of the spatial variance"
    elif correlation is not None and correlation > _NEIGHBOUR_CORRELATION_LIMIT:
        cause = f": the residuals of neighbouring plots still have a correlation of {correlation:.2f} or more"
    else:
        return []
    return [f"The knots are too sparse{cause}, so maps will miss local detail. {_remedy_for_sparse_knots(model)}"]


def _remedy_for_sparse_knots(model: FrozenModel) -> str:
    more = "more knots: 'ppdist knots' shows how many."
    if model.variation.name:
        sharper = "`process='nearest'`, or " if "nearest" in model.variation.processes else ""
        return f"Use {sharper}more `knots=`" + (" or `time_knots=`." if model.knot_times else ".")
    return f"Use `process='nearest'`, which also draws on the plots near each pixel, or {more}"
