"""What the covariates of a fit do, as tables and as a picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion, whole_number
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, at_plots, stored_fit
from ppdist.model.formula.levels import canonical_labels, positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.at_plots.fitted import SUMMARIES, FitAtPlots, at_plots_quietly, summarised
from ppdist.prediction.effects.curves import PartialDependence, values_along
from ppdist.prediction.effects.importance import complete_plots, covariates_of, importances
from ppdist.prediction.effects.variance import variance_shares
from ppdist.progress import meter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These are round numbers.
_MOST_PLOTS = 5000  # of a larger fit, a random sample stands for all
_MOST_CURVES = 50  # of the most important covariates


@dataclass(frozen=True, repr=False)
class Effects:
    """What the covariates of a fit do. `effects` returns it. `q2.5` and `q97.5` are the ends of 95% intervals.

    Parameters
    ----------
    curves
        For each `outcome` and `covariate`, the `mean` expected response that the plots would have if all had that
        `value` of it, or that `level` of a category. `plots` counts those that are nearest to the value. Classes add
        the column `class`, and `by` adds `group`.
    importance
        Each outcome's covariates, from the most important on. The `importance` says how far the linear predictor moves
        when that covariate is shuffled among the plots, in SDs of the response on that scale. For a plain slope, it is
        the size of the standardised coefficient.
    variance
        For each outcome, the `share` of the variance among the plots that each `source` holds: the covariates, any
        groups, the process and the noise. A two-part model has those for each `part`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + rng.normal(0, 0.5, 40)
    >>> posterior = ppdist.fit(ppdist.Model("height ~ elev", process="none"), plots, method="laplace", draws=100)
    >>> found = ppdist.effects(posterior)
    >>> found.variance["source"].tolist()
    ['covariates', 'noise']
    >>> found.plot().savefig("effects.png")
    """

    curves: pd.DataFrame
    importance: pd.DataFrame
    variance: pd.DataFrame

    def plot(self, units: str | None = None) -> "Figure":
        """Draw the importances and the most important curves, as a Matplotlib figure. `units` are the response's."""
        from ppdist.drawing.effects import draw_effects  # Matplotlib is slow to import

        if self.importance.empty:
            raise InputError("The model has no covariate, so there is no effect to draw.")
        return draw_effects(self.curves, self.importance, units)

    def __repr__(self) -> str:
        tables = [table for table in (self.importance, self.variance) if len(table)]
        return "\n\n".join(table.to_string(index=False, float_format="{:.3f}".format) for table in tables)


def effects(
    posterior: Posterior | PathLike,
    *,
    by: str | None = None,
    draws: int = defaults.MAP_DRAWS,
    seed: int = defaults.SEED,
) -> Effects:
    """Find each covariate's curve and importance, and how the variance divides among covariates, process and noise.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store. It must have kept its plots.
    by
        A category among the covariates. Each other covariate then has a curve for each of its levels, which shows an
        interaction, or a smooth by group.
    draws
        The most posterior draws to use, in total.
    seed
        The seed of the draws of what the knots miss at the plots.

    Returns
    -------
    Effects
        Three tables, and their picture. Only the 50 most important covariates have curves.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 4)), columns=["x", "y", "slope", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> posterior = ppdist.fit(ppdist.Model("height ~ slope + s(elev)", knots=25), plots, method="laplace", draws=100)
    >>> ppdist.effects(posterior).importance["covariate"].tolist()
    ['elev', 'slope']
    """
    stored = stored_fit(posterior)
    check_effects(stored.model, by=by, draws=draws, seed=seed)
    fit = at_plots(stored, seed, draws)
    rng = np.random.default_rng(seed)
    with at_plots_quietly():
        rows = np.sort(rng.permutation(complete_plots(fit.parts))[:_MOST_PLOTS])
        if len(rows) < 2:
            raise InputError("No two plots have every covariate of every outcome, so their effects cannot be compared.")
        linear = [part.at(rows, rng).linear for part in fit.parts]
        importance = _importance_table(fit, rows)
        names = [name for name in importance["covariate"].unique() if name != by][:_MOST_CURVES]
        return Effects(_curve_table(fit, rows, linear, names, by), importance, _variance_table(fit, rows, linear))


def check_effects(
    model: FrozenModel, *, by: str | None = None, draws: int = defaults.MAP_DRAWS, seed: int = defaults.SEED
) -> None:
    """Refuse arguments of `effects` that do not suit this model."""
    whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    whole_number("seed", seed, 0)
    categories = {name for part in model.submodels.values() for design in part.designs for name in design.levels}
    if by is not None and by not in categories:
        offered = f"Choose from {listing(sorted(categories))}." if categories else "This model has none."
        raise InputError(
            f"`by=` takes a category among the covariates, and not {by!r}. {offered}{suggestion(str(by), categories)}"
        )


def _importance_table(fit: FitAtPlots, rows: Array) -> pd.DataFrame:
    names = covariates_of(fit.parts)
    records = []
    for j, by_covariate in enumerate(importances(fit.parts, rows)):
        own = {name for part in fit.parts for name in part.model.designs[j].formula.covariates}
        for k in np.argsort(-by_covariate.mean(axis=1), kind="stable"):
            if names[k] in own:
                records.append([fit.model.loading.outcomes[j], names[k], *summarised(by_covariate[k])])
    return pd.DataFrame(records, columns=["outcome", "covariate", "importance", *SUMMARIES[1:]])


def _variance_table(fit: FitAtPlots, rows: Array, linear: Sequence[Array]) -> pd.DataFrame:
    records = [
        [outcome, part.name, source, *summarised(shares)]
        for part, own in zip(fit.parts, linear, strict=True)
        for outcome, by_source in zip(fit.model.loading.outcomes, variance_shares(part, rows, own), strict=True)
        for source, shares in by_source.items()
    ]
    table = pd.DataFrame(records, columns=["outcome", "part", "source", "share", *SUMMARIES[1:]])
    return table if len(fit.parts) > 1 else table.drop(columns="part")


def _curve_table(
    fit: FitAtPlots, rows: Array, linear: Sequence[Array], names: list[str], by: str | None
) -> pd.DataFrame:
    groups: list[dict[str, Any]] = [{}] if by is None else [{by: each} for each in values_along(fit.parts, by, rows)]
    dependence = PartialDependence(fit.parts, rows, linear, max(len(names) * len(groups), 1))
    tables = []
    with meter("Tracing curves", len(names) * len(groups)) as advance:
        for name in names:
            values = values_along(fit.parts, name, rows)
            for fixed in groups:
                curves = summarised(dependence.along(name, values, fixed))
                points = _points(fit, name, values, rows)
                group = {"group": _levels(fit, by, np.array([fixed[by]]))[0]} if by else {}
                for number, labels in _labels_with(fit, name).items():
                    summaries = dict(zip(SUMMARIES, curves[:, number], strict=True))
                    tables.append(pd.DataFrame(labels | {"covariate": name} | group | points | summaries))
                advance(1)
    empty = pd.DataFrame(columns=["outcome", "covariate", "value", "level", "plots", *SUMMARIES])
    return pd.concat(tables, ignore_index=True) if tables else empty


def _labels_with(fit: FitAtPlots, covariate: str) -> dict[int, dict[str, str]]:
    """The outcomes or classes that depend on a covariate, by their numbers, each as the columns that name it."""
    outcomes = fit.model.loading.outcomes
    if classes := fit.model.family.classes:
        return {number: {"outcome": outcomes[0], "class": label} for number, label in enumerate(classes)}
    return {
        j: {"outcome": outcome}
        for j, outcome in enumerate(outcomes)
        if any(covariate in part.model.designs[j].formula.covariates for part in fit.parts)
    }


def _levels(fit: FitAtPlots, name: str, values: Array) -> list[str]:
    """The levels that these values stand for, or none if the covariate is no category."""
    known = [design.levels[name] for part in fit.parts for design in part.model.designs if name in design.levels]
    return canonical_labels(values.astype(fit.columns.data[name].dtype), known[0]) if known else []


def _points(fit: FitAtPlots, name: str, values: Array, rows: Array) -> dict[str, Any]:
    """The columns that say where the points of a curve are, and how many of the plots are nearest to each."""
    of_plots = fit.columns.data[name][rows]
    if levels := _levels(fit, name, values):
        counts = np.bincount(positions_of(of_plots, levels) + 1, minlength=len(levels) + 1)[1:]
        return {"value": np.nan, "level": levels, "plots": counts}
    nearest = np.searchsorted((values[1:] + values[:-1]) / 2, of_plots)
    return {"value": values, "level": None, "plots": np.bincount(nearest, minlength=len(values))}
