"""One part of a fit at the plots of the whole, and the way from its linear predictors to the response."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppdist.core.draws.noise import derived_seed
from ppdist.core.jit import Array
from ppdist.model.families.quantity import SiteFacts
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns, plots_of_part
from ppdist.prediction.at_plots.blocks import PlotBlocks
from ppdist.prediction.draws import Draws
from ppdist.prediction.group_effects import GroupEffects
from ppdist.prediction.linear import LinearPredictors
from ppdist.prediction.outputs.converters import converter_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.unequal_noise import SitePrecisions


class PlotDraws(NamedTuple):
    """The draws at some plots. Linear predictors are (predictors, plots, draws)."""

    linear: Array  # from the posterior
    left_out: Array  # with a residual that ignores each plot's own response
    log_likelihood: Array  # (plots, draws), with that residual integrated out


@dataclass(frozen=True)
class Part:
    """One of a model's `submodels`. Methods take the numbers of plots of the whole fit, or their columns as `data`."""

    name: str
    model: FrozenModel
    draws: Draws
    columns: PlotColumns  # of all plots, with the response as this part sees it
    is_own: Array  # flags the plots that it was fitted to
    seed: int

    @classmethod
    def all_of(cls, model: FrozenModel, draws: Draws, columns: PlotColumns, seed: int) -> list["Part"]:
        return [
            cls(
                name,
                own,
                draws.submodels.get(name, draws),
                *plots_of_part(name, own, columns),
                derived_seed(seed, name),
            )
            for name, own in model.submodels.items()
        ]

    @functools.cached_property
    def _blocks(self) -> PlotBlocks:
        return PlotBlocks(self.model, self.draws, self.columns.rows(self.is_own), self.seed)

    def at(self, rows: Array, rng: np.random.Generator) -> PlotDraws:
        """The draws at some plots, whose numbers are in ascending order."""
        shape = len(self.model.loading.predictors), len(rows), len(self.draws)
        found = PlotDraws(np.empty(shape), np.empty(shape), np.empty(shape[1:]))
        own, others = np.flatnonzero(self.is_own[rows]), np.flatnonzero(~self.is_own[rows])
        numbers = (np.cumsum(self.is_own) - 1)[rows[own]]  # among its own plots
        blocks = [(own[np.searchsorted(numbers, block.rows)], block) for block in self._blocks.at(numbers, rng)]
        if len(others):
            blocks += [(others[block.rows], block) for block in self._blocks.elsewhere(self.columns.rows(rows[others]))]
        for members, block in blocks:
            found.linear[:, members] = block.given_all(rng)
            found.left_out[:, members] = block.given_others(rng)
            found.log_likelihood[members] = block.log_likelihood
        return found

    def data(self, rows: Array) -> dict[str, Array]:
        return self.columns.rows(rows).data

    # The summands of the linear predictors, each as (predictors, plots, draws).

    def trend(self, data: Mapping[str, Array], count: int) -> Array:
        """X β, which is NaN where a covariate is missing. Coefficients that evolve are those of each plot's step."""
        model = self.model
        matrices = [design.matrix(data, count) for design in model.designs]
        steps = model.variation.steps
        if self.draws.step_beta is not None and steps is not None and model.clock is not None:
            beta = self.draws.step_beta[:, steps.index(data[model.clock.column]).clip(0, steps.count - 1)]
            return np.asarray(np.einsum("nc,dnc->nd", matrices[0], beta)[None])
        spans = enumerate(model.loading.coefficient_spans)
        return np.array([matrices[model.loading.outcome_of(k)] @ self.draws.beta[:, span].T for k, span in spans])

    def offsets(self, data: Mapping[str, Array], count: int) -> Array:
        """They are the same in all draws, and so have a last axis of length 1."""
        loading = self.model.loading
        by_outcome = np.array([design.offset(data, count) for design in self.model.designs])
        return by_outcome[[loading.outcome_of(k) for k in range(len(loading.predictors))], :, None]

    def group_effects(self, data: Mapping[str, Array], count: int) -> Array:
        effects = np.zeros((len(self.model.loading.predictors), count, len(self.draws)))
        if self.model.groups.blocks:
            request = PredictionRequest.at_plots(self.model, self.model.family.expectation)
            GroupEffects(request.site_columns, self.draws).add_named(effects, request.design_at(data, count))
        return effects

    def spatial_effects(self, linear: Array, data: Mapping[str, Array]) -> Array:
        """What the processes add to these linear predictors: their projection on the knots, and what those miss."""
        count = linear.shape[1]
        return np.asarray(
            linear - self.trend(data, count) - self.offsets(data, count) - self.group_effects(data, count)
        )

    # From linear predictors to (labels, plots, draws) values on the response's scale.

    def expected(self, linear: Array, data: Mapping[str, Array], *, are_measured: bool) -> Array:
        """The expected response of one trial. A measured plot has its own weight, and any other a typical one."""
        family = self.model.family
        request = replace(PredictionRequest.at_plots(self.model, family.expectation), are_measured=are_measured)
        count = linear.shape[1]
        precisions = SitePrecisions.of(request.site_columns, self.draws)
        by_draw = None if precisions is None else precisions.by_draw(request.design_at(data, count))
        convert = converter_of(replace(request, quantity=family.expectation_of_one.name), self.draws, self.seed)
        return convert(linear.copy(), SiteFacts(np.arange(count, dtype=np.uint64), np.ones(count), by_draw)).values

    def replicates(self, linear: Array, rows: Array) -> Array:
        """New measurements at some plots. A class is a 1 among zeros."""
        data = self.data(rows)
        request = PredictionRequest.at_plots(self.model, self.model.family.observation)
        design = np.nan_to_num(request.design_at(data, len(rows)), posinf=0, neginf=0)
        keys = rows.astype(np.uint64)
        composition = LinearPredictors(request, self.draws, self.seed)
        facts = SiteFacts(keys, self.model.family.trials_at(data, len(rows)), composition.precisions(design))
        noisy = composition.add_own_noise(linear.copy(), design, keys)
        return converter_of(request, self.draws, self.seed)(noisy, facts).values
