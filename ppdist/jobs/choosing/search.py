"""The search: one step each for the response, the process, the terms, the kernel and the method.

Each step tries its alternatives to the best model so far, side by side, and keeps the simplest that ties with the best.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import quietly, warn
from ppdist.inference.diagnostics import LAPLACE_LIMIT
from ppdist.inference.registry import target_of
from ppdist.inference.stages import Codec, Stages
from ppdist.io.choice import Choice, TrialRow
from ppdist.io.files.fingerprint import digest
from ppdist.io.tables.table import Table
from ppdist.jobs.choosing.folds import Folds, patchy_sample, scattered_sample
from ppdist.jobs.choosing.trial import TRIAL_CODEC, Trial, try_model
from ppdist.jobs.choosing.verdicts import TIES, judge
from ppdist.jobs.fitting.running import fit_in_task
from ppdist.model.auto.candidates import Candidate, OpenModel
from ppdist.model.parts import assemble
from ppdist.model.spec import Model
from ppdist.prepare.plots.preparation import prepare
from ppdist.unset import is_set

# These are round numbers, which bound the time of the search.
_SCATTERED_PLOTS = 3000  # on which the response is chosen
_PATCHY_PLOTS = 20_000  # on which the rest is
_PATCHY_PLOTS_WITH_A_LINK = 6000  # as each evaluation then takes several factorisations
_LEAST_KNOTS = 16  # over such a sample
_KERNEL_ROUNDS = 2
_WORTH_A_KERNEL = 0.01  # the share of the score that the process must gain before its kernel is searched
_DISTINCT_FOR_A_CURVE = 8  # values of a covariate
_MCMC_OPERATIONS = 2e7  # of one evaluation, up to which chains take no longer than the search has
_DRAWS_TO_MEASURE = 20  # of the Laplace fit whose error decides the method


@dataclass(frozen=True)
class Search:
    """All that a search needs, which has been read and checked."""

    open_model: OpenModel
    first_candidates: Sequence[Candidate]
    plots: Table  # the usable ones, with every covariate in a column
    places: Array  # (plots, axes)
    distances: Array  # from the map to its nearest plots
    knows_map: bool
    score_name: str
    method: str
    seed: int

    def run(self, stages: Stages) -> Choice:
        run = _Run(self, stages)
        rng = np.random.default_rng(self.seed)
        first = self._sample(scattered_sample(len(self.places), _SCATTERED_PLOTS, rng), rng)
        best = run.step("response", self.first_candidates, first) or self.first_candidates[0]

        parts = assemble(self.open_model.model(best))
        is_conjugate = parts.family.is_conjugate and parts.presence is None
        most = _PATCHY_PLOTS if is_conjugate else _PATCHY_PLOTS_WITH_A_LINK
        is_whole = len(self.places) <= _SCATTERED_PLOTS
        sample = first
        if not is_whole:
            rows = patchy_sample(self.places, most, rng)
            sample = replace(self._sample(rows, rng), area_share=len(rows) / len(self.places))
        curved = self._curved(run.trial_of(best, first))

        processes = self.open_model.by_process(best)
        best = run.step("process", processes, sample) or best
        has_strong_process = len(processes) < 2 or run.gain(best, processes[0], sample) > _WORTH_A_KERNEL
        has_strong_process |= processes[0].process.get("process") != "none"
        best = run.step("terms", self.open_model.by_terms(best, curved), sample) or best
        for _ in range(_KERNEL_ROUNDS if has_strong_process else 0):
            before, best = best, run.step("kernel", self.open_model.by_kernel(best), sample) or best
            if best == before:
                break

        if not any(row.chosen for row in run.rows):
            cause = run.rows[0].remark
            warn(f"`auto=True` could score no candidate, so the model is only a guess. The first failed with: {cause}")
        options = self.open_model.options(best)
        if not is_set(self.method):
            options["method"] = self._method(stages, self.open_model.model(best))
        folds = dict.fromkeys([first.folds.description, sample.folds.description])
        return Choice(options, run.rows, self.score_name, "; and after the response, ".join(folds))

    def _sample(self, rows: Array, rng: np.random.Generator) -> "_Sample":
        folds = Folds.matching(self.places[rows], self.distances, rng, also_near=not self.knows_map)
        return _Sample(self.plots.rows(rows), folds, digest(rows))

    def _curved(self, trial: Trial) -> list[str]:
        """The open covariates that could have a curve, from the most relevant on."""
        names = [name for name in self.open_model.open_covariates if not self.plots.holds_classes(name)]
        names = [name for name in names if self.plots.column(name).nunique() >= _DISTINCT_FOR_A_CURVE]
        return sorted(names, key=lambda name: -trial.relevances.get(name, 0.0))

    def _method(self, stages: Stages, model: Model) -> str:
        """Laplace, unless it finds its own error too large and chains are cheap."""
        if len(self.places) > _SCATTERED_PLOTS:
            return "laplace"
        task = partial(_needs_mcmc, model, self.plots, self.seed)
        (needs_mcmc,) = stages.run({f"method/{digest(repr(model))}": task}, Codec(bool, bool))
        return "mcmc" if needs_mcmc else "laplace"


def _needs_mcmc(model: Model, plots: Table, seed: int) -> bool:
    with quietly():
        prepared = prepare(model, plots)
        parts = [
            pair
            for own in prepared.submodels.values() or [prepared]
            for pair in zip(own.model.parts, own.parts, strict=True)
        ]
        if sum(target_of(*pair).operations for pair in parts) > _MCMC_OPERATIONS:
            return False
        return bool(
            fit_in_task(prepared, "laplace", _DRAWS_TO_MEASURE, seed).attributes["laplace_error"] > LAPLACE_LIMIT
        )


@dataclass(frozen=True)
class _Sample:
    plots: Table
    folds: Folds
    name: str
    area_share: float = 1.0  # of the area that all plots cover

    def thinned(self, model: Model) -> Model:
        """The model with its knots as dense over the sample as they would be over all plots, if they alone carry it."""
        if self.area_share == 1 or not isinstance(model.knots, int) or assemble(model).process.is_local:
            return model
        with quietly():
            return replace(model, knots=max(round(model.knots * self.area_share), min(model.knots, _LEAST_KNOTS)))


@dataclass
class _Run:
    """What one search has tried so far."""

    search: Search
    stages: Stages
    rows: list[TrialRow] = field(default_factory=list)
    _trials: dict[str, Trial] = field(default_factory=dict)

    def step(self, title: str, candidates: Sequence[Candidate], sample: _Sample) -> Candidate | None:
        """The candidate that wins, or None if none can be scored."""
        if len(candidates) < 2 and title != "response":
            return next(iter(candidates), None)
        search = self.search
        keys = [self._key(candidate, sample) for candidate in candidates]
        settings = sample.plots, sample.folds.held, len(search.places), search.seed
        # The last ones are the costliest, and start first so that no worker is left alone with one at the end.
        tasks = {
            key: partial(try_model, sample.thinned(search.open_model.model(candidate)), *settings)
            for key, candidate in reversed([*zip(keys, candidates, strict=True)])
        }
        self._trials |= zip(tasks, self.stages.run_with_meter(f"Choosing the {title}", tasks, TRIAL_CODEC), strict=True)
        chosen, verdicts = judge([self._trials[key] for key in keys], sample.folds.clusters, TIES[title])
        for number, (candidate, verdict) in enumerate(zip(candidates, verdicts, strict=True)):
            label = candidate.labels[title]
            self.rows.append(
                TrialRow(title, label, verdict.score, verdict.standard_error, number == chosen, verdict.remark)
            )
        return None if chosen is None else candidates[chosen]

    def trial_of(self, candidate: Candidate, sample: _Sample) -> Trial:
        return self._trials[self._key(candidate, sample)]

    def gain(self, candidate: Candidate, other: Candidate, sample: _Sample) -> float:
        """The share of its loss by which one candidate is better than another."""
        own, others = (self.trial_of(each, sample).losses for each in (candidate, other))
        shared = np.isfinite(own + others)
        return float(others[shared].mean() / own[shared].mean() - 1) if shared.any() else math.inf

    def _key(self, candidate: Candidate, sample: _Sample) -> str:
        return f"trials/{digest(self.search.open_model.options(candidate), sample.name)}"
