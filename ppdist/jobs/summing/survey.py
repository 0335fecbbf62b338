"""The survey's own estimates of the zones, to set beside the model's.

The *direct* estimate is the plots' weighted mean. The *assisted* one is the difference estimator: the map's mean, plus
the weighted mean of its cross-validated residuals. Both rest on the sampling design, and hold for a wrong model too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from distributed import Client
from scipy.stats import t

from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.inference.stages import Stages
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.summing.cautions import SurveyDoubts
from ppdist.jobs.summing.cells import CellsPlan
from ppdist.jobs.summing.held_out_map import held_out_means
from ppdist.jobs.summing.plan import TotalsPlan
from ppdist.jobs.summing.survey_plots import ZonePlots, plots_in_zones
from ppdist.model.sampling import Linearised, SampleDesign
from ppdist.prediction.request import PredictionRequest
from ppdist.progress import log

FEWEST_CLUSTERS = 5  # in a zone, below which a standard error is itself too uncertain to report: a round number
_FALSE_ALARMS = 0.05  # the most that the chance of any may be in a whole table


class _Estimate(NamedTuple):
    value: float
    se: float
    pooled_se: float  # which it would have if the zone's plots varied as those of all zones do


class _Row(NamedTuple):
    plots: int
    clusters: int  # at the time with the fewest
    direct: _Estimate
    residual: _Estimate


@dataclass(frozen=True)
class _Time:
    """The plots of one time, with (labels, plots of the fit) values."""

    zones: ZonePlots
    observed: Array
    residuals: Array

    def members(self, key: int | None, label: int) -> Array:
        """How often each plot of the fit is in a zone, or with None in any. One that lacks the label is in none."""
        plots = self.zones.plots if key is None else self.zones.plots[self.zones.keys == key]
        return np.bincount(plots, minlength=self.observed.shape[1]) * np.isfinite(self.observed[label])


@dataclass(frozen=True)
class Survey:
    design: SampleDesign
    description: str
    by_slice: Sequence[Sequence[_Time]]

    @classmethod
    def of(cls, plan: TotalsPlan | CellsPlan, fit: StoredFit, client: Client, stages: Stages) -> "Survey":
        design = fit.sampling.at_plots(fit.columns.data, len(fit.columns.values))
        _remark_on(design, is_declared=bool(fit.sampling.columns))
        zones = plots_in_zones(plan, fit, client)
        targets = [own for by_time in zones for own in by_time]
        if not any(len(own.plots) for own in targets):
            warn(
                "No plot lies in the mapped part of any zone, at the map's time and with the value of any covariate "
                "that it holds constant, so the survey has no estimate of its own."
            )
        observed = _observed(plan.request, fit)
        times = []
        for own, means in zip(targets, held_out_means(plan.request, fit, targets, plan.seed, stages), strict=True):
            predicted = np.full(observed.shape, np.nan)
            predicted[:, own.plots] = means
            times.append(_Time(own, observed, observed - predicted))
        step = len(zones[0])
        return cls(design, fit.sampling.description, [times[k : k + step] for k in range(0, len(times), step)])

    def columns(self, keys: Sequence[int | None], model: Mapping[str, Array]) -> tuple[dict[str, Array], SurveyDoubts]:
        """The columns to add to the `model`'s, and what is doubtful about their rows.

        The rows go by zone, slice and label. The key None stands for all zones together.
        """
        labels = range(len(self.by_slice[0][0].observed))
        rows = [self._row(times, key, label) for key in keys for times in self.by_slice for label in labels]
        plots, clusters, directs, residuals = map(np.array, zip(*rows, strict=True))
        estimates = {"direct": directs.T, "assisted": (residuals + np.outer(model["mean"], [1, 0, 0])).T}
        columns = {"plots": plots}
        disagrees = np.zeros(len(rows), bool)
        errors = {}  # the pooled one keeps a few plots that happen to be alike from seeming sure
        for name, (mean, se, pooled_se) in estimates.items():
            columns |= {f"{name}_mean": mean, f"{name}_mean_se": se}
            columns |= {f"{name}_total": mean * model["area"], f"{name}_total_se": se * model["area"]}
            errors[name] = np.maximum(se, pooled_se)
            disagrees |= _disagreements(model, mean, errors[name], clusters)
        with np.errstate(divide="ignore", invalid="ignore"):
            efficiency = np.square(columns["direct_mean_se"] / model["mean_sd"])
        # Plots that are all alike, such as all zero, say nothing of how many more would be needed.
        columns["relative_efficiency"] = np.where(np.isfinite(efficiency) & (efficiency > 0), efficiency, np.nan)
        columns["design"] = np.full(len(rows), self.description, object)
        return columns, SurveyDoubts(disagrees, (errors["assisted"] > 2 * errors["direct"]) & (errors["direct"] > 0))

    def _row(self, times: Sequence[_Time], key: int | None, label: int) -> _Row:
        members = [time.members(key, label) for time in times]
        plots = sum(int(np.count_nonzero(own)) for own in members)
        clusters = min(map(self.design.cluster_count, members))
        if clusters < FEWEST_CLUSTERS:
            return _Row(plots, clusters, *[_Estimate(np.nan, np.nan, np.nan)] * 2)
        everywhere = [time.members(None, label) for time in times]
        growth = (min(map(self.design.cluster_count, everywhere)) / clusters) ** 0.5

        def estimate(values: Sequence[Array]) -> _Estimate:
            own, pooled = (self._linearised(values, each) for each in (members, everywhere))
            return _Estimate(own.value, self.design.standard_error(own), growth * self.design.standard_error(pooled))

        observed, residuals = zip(*((time.observed[label], time.residuals[label]) for time in times), strict=True)
        return _Row(plots, clusters, estimate(observed), estimate(residuals))

    def _linearised(self, values: Sequence[Array], members: Sequence[Array]) -> Linearised:
        """The mean at one time, or its change between two."""
        *before, last = map(self.design.mean, values, members)
        return last.minus(before[0]) if before else last


def _disagreements(model: Mapping[str, Array], mean: Array, se: Array, clusters: Array) -> Array:
    """Flag the rows whose two means differ by more than both errors allow, with Bonferroni's correction.

    The model's error is that of its interval on the survey's side, so that a long tail on the other excuses nothing.
    """
    gap = model["mean"] - mean
    reach = np.abs(np.where(gap > 0, model["mean_q2.5"], model["mean_q97.5"]) - model["mean_q50"])
    level = _FALSE_ALARMS / 2 / max(int(np.isfinite(gap).sum()), 1)
    return np.asarray(np.abs(gap) > t.isf(level, np.maximum(clusters - 1, 1)) * np.hypot(se, reach / 1.96))


def _observed(request: PredictionRequest, fit: StoredFit) -> Array:
    """The (labels, plots) measurements in the map's terms: a count is for one trial or for one unit of exposure."""
    model = fit.model
    by_label = fit.columns.observed_by_label(model)
    outcomes = fit.columns.outcomes(model)
    for number, (label, values) in enumerate(by_label.items()):
        j = 0 if model.family.classes else number
        own = outcomes[j]
        sizes = model.family.of_outcome(j).sizes(own.trials, None if request.needs.uses_offset else own.offset)
        by_label[label] = values / np.where(own.seen, own.at_all_plots(sizes), np.nan)
    with np.errstate(all="ignore"):
        return np.array([*by_label.values(), *(derived(by_label) for derived in request.derived)])


def _remark_on(design: SampleDesign, *, is_declared: bool) -> None:
    if not is_declared:
        log.info(
            "The plots are taken as a simple random sample. If they are not, fit with sampling weights, strata or "
            "clusters."
        )
    elif design.lone_strata:
        log.info("%d strata have a single cluster, so the standard errors are a little too large.", design.lone_strata)
