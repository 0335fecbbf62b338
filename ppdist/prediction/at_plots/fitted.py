"""Tables of a fit at its own plots: fitted values, spatial effects and randomised quantile residuals."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.at_plots.part import Part, PlotDraws
from ppdist.prediction.draws import Draws

_RUN = 2000  # the plots whose draws are held at a time: a round number
_LEVELS = (0.025, 0.975)


@contextlib.contextmanager
def at_plots_quietly() -> Iterator[None]:
    """Compute on one thread, where an outcome's gaps and a wild draw may give NaN without a warning."""
    with blas.one_thread(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class FitAtPlots:
    """A table has the plots' columns, and a row for each plot and each outcome, class or linear predictor."""

    model: FrozenModel
    draws: Draws
    columns: PlotColumns
    seed: int

    @functools.cached_property
    def parts(self) -> list[Part]:
        return Part.all_of(self.model, self.draws, self.columns, self.seed)

    @functools.cached_property
    def observed(self) -> dict[str, Array]:
        """The values of each outcome, or for each class whether a plot is of it."""
        return self.columns.observed_by_label(self.model)

    @property
    def dimension(self) -> str:
        """What the labels of `observed` are."""
        return "class" if self.model.family.classes else "outcome"

    def runs(self) -> Iterator[tuple[Array, list[PlotDraws]]]:
        """The numbers of some plots after another, with each part's draws there."""
        rng = np.random.default_rng(self.seed)
        count = len(self.columns.values)
        for start in range(0, count, _RUN):
            rows = np.arange(start, min(start + _RUN, count))
            yield rows, [part.at(rows, rng) for part in self.parts]

    def fitted(self) -> pd.DataFrame:
        with at_plots_quietly():
            summaries = np.concatenate([summarised(self._expected(*run)) for run in self.runs()], axis=2)
        observed = np.array([*self.observed.values()])
        values = {"observed": observed, **dict(zip(SUMMARIES, summaries, strict=True))}
        return self._table(self.dimension, list(self.observed), values, np.isfinite(summaries[0]))

    def spatial_effects(self) -> pd.DataFrame:
        if not self.model.process.spatial:
            raise InputError("This model has no spatial process, and so no spatial effect.")
        by_run = []
        with at_plots_quietly():
            for rows, by_part in self.runs():
                pairs = zip(self.parts, by_part, strict=True)
                effects = [part.spatial_effects(own.linear, part.data(rows)) for part, own in pairs]
                by_run.append(summarised(np.concatenate(effects)))
        summaries = np.concatenate(by_run, axis=2)
        names = [
            part.name or label or part.model.loading.outcomes[0]
            for part in self.parts
            for label in part.model.loading.predictors
        ]
        return self._table("predictor", names, dict(zip(SUMMARIES, summaries, strict=True)), np.isfinite(summaries[0]))

    def residuals(self) -> pd.DataFrame:
        """Each plot is set among its own replicates, with weights that take it out of the posterior."""
        rng = np.random.default_rng([self.seed, 1])
        observed = self.responses
        pits, means = np.empty((2, *observed.shape))
        with at_plots_quietly():
            for rows, by_part in self.runs():
                weights = _leave_one_out_weights(np.sum([own.log_likelihood for own in by_part], axis=0))
                replicates = self.replicates(rows, by_part)
                below = np.sum(weights * (replicates < observed[:, rows, None]), axis=2)
                equal = np.sum(weights * (replicates == observed[:, rows, None]), axis=2)
                own_weight = 1 / len(self.draws)
                pits[:, rows] = (below + rng.random(below.shape) * (equal + own_weight)) / (1 + own_weight)
                means[:, rows] = np.sum(weights * replicates, axis=2)
        values = {"predicted": means, "pit": pits, "residual": ndtri(pits)}
        if self.model.family.classes:
            del values["predicted"]  # the mean of the classes' numbers means nothing
        is_seen = np.array([outcome.seen for outcome in self.parts[0].columns.outcomes(self.parts[0].model)])
        return self._table("outcome", self.model.loading.outcomes, values, is_seen)

    @property
    def responses(self) -> Array:
        """The (outcomes, plots) measurements, in which a class is its number."""
        return self._as_responses(np.array([*self.observed.values()]))

    def replicates(self, rows: Array, by_part: Sequence[PlotDraws]) -> Array:
        """(outcomes, plots, draws) new `responses`, with residuals that ignore the plots' own."""
        pairs = zip(self.parts, by_part, strict=True)
        return self._as_responses(np.prod([part.replicates(own.left_out, rows) for part, own in pairs], axis=0))

    def _as_responses(self, by_label: Array) -> Array:
        return 1.0 * by_label.argmax(axis=0)[None] if self.model.family.classes else by_label

    def _expected(self, rows: Array, by_part: Sequence[PlotDraws]) -> Array:
        expected = self.model.family.trials_at(self.columns.rows(rows).data, len(rows))[:, None]
        for part, own in zip(self.parts, by_part, strict=True):
            data = part.data(rows)
            is_defined = np.isfinite(part.trend(data, len(rows)) + part.offsets(data, len(rows)))
            expected = expected * part.expected(np.where(is_defined, own.linear, np.nan), data, are_measured=True)
        return expected

    def _table(self, dimension: str, labels: Sequence[str], values: Mapping[str, Any], is_kept: Array) -> pd.DataFrame:
        """Lay (labels, plots) arrays out plot by plot. The index is the plot's position among the fit's."""
        plots, numbers = np.nonzero(is_kept.T)
        own = {dimension: np.array(labels, object)[numbers]} | {
            name: each[numbers, plots] for name, each in values.items()
        }
        carried = self.columns.frame(self.model).iloc[plots].rename_axis("plot_number")
        return carried.rename(columns={name: f"{name}_input" for name in own}).assign(**own)


SUMMARIES = ("mean", "sd", "q2.5", "q97.5")


def summarised(draws: Array) -> Array:
    """The `SUMMARIES` over the last axis, along a new first one."""
    return np.array([draws.mean(axis=-1), draws.std(axis=-1), *np.quantile(draws, _LEVELS, axis=-1)])


def _leave_one_out_weights(log_likelihood: Array) -> Array:
    """Importance weights for (plots, draws), truncated so that no one draw decides (Ionides 2008)."""
    weights = np.minimum(softmax(-log_likelihood, axis=1), log_likelihood.shape[1] ** -0.5)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
