"""Metropolis within Gibbs for adaptive knots: a step nudges each knot, and relocates a few.

Then it renews their intensity, and the covariance parameters. No other sampler moves the knots, which are not part of
a target's position.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.adaptive_knots.binned import BinnedLikelihood, BinnedPlots
from ppdist.inference.mcmc.adaptive_knots.intensity import Intensity
from ppdist.inference.mcmc.adaptive_knots.moves import MovingBasis, Variances
from ppdist.inference.mcmc.adaptive_knots.relocation import Relocation
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.mcmc.sampler import Sampler, StepInfo
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode, decode_mode, encode_mode, find_mode
from ppdist.inference.targets.coordinates import Shape
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.inference.targets.target import NUMERICAL_ERRORS, Evaluation
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.basis import KnotBasis, missed_share

# These are round numbers, which trade the cost of a step against how far the knots get in it.
_NEW_PLACES = 7  # among which, and its own place, a knot is drawn
_SHORTEST_MOVE = 0.01  # the least SD of those places, in the knots' spacing
_LONGEST_MOVE = 0.3
_PROPOSALS_PER_KNOT = 0.5  # to relocate, in a typical step
_MOST_PROPOSALS = 24
_MOST_ATTEMPTS = 50  # for each knot, in case a chain goes where far more of them are proposals
_FINE_BINS_FROM = 2000  # plots, from which they are binned in quarters of the area's cells
PARAMETER_TRIES = 3  # proposals for the covariance parameters in each step
_ADAPTING_STEPS = (0, 5, 15, 30, 50, 80, 120, 160)  # the steps of warm-up after which that proposal is fitted anew


@dataclass(frozen=True)
class KnotState:
    """The state of a chain. Places are (2, n), in the study area's flat coordinates."""

    knots: Array
    normals: Array  # the unknowns of the intensity
    evaluation: Evaluation  # of the covariance parameters, given these knots
    # What warm-up has learned:
    attempts: int  # to relocate a knot, in each step
    corrections: Array  # of the binned likelihood, in each of its cells
    mode: Mode  # of the covariance parameters

    @property
    def position(self) -> Array:
        return self.evaluation.position

    @property
    def log_density(self) -> float:
        return self.evaluation.log_density


@dataclass(frozen=True)
class AdaptiveKnotSampler(Sampler[KnotState]):
    """Each chain tunes itself during burn-in, because the posterior of the parameters depends on its own knots."""

    target: GaussianTarget  # with the knots at their first places

    burn_in = 200

    @functools.cached_property
    def intensity(self) -> Intensity:
        model = self.target.model
        assert model.variation.adaptive is not None
        area = StudyArea.of(model.space, model.extent, self.target.plots.sites, model.knot_points)
        return Intensity(model.variation.adaptive.intensity, area)

    @property
    def area(self) -> StudyArea:
        return self.intensity.area

    @functools.cached_property
    def binned(self) -> BinnedPlots:
        parts = 1 if self.target.plots.count < _FINE_BINS_FROM else 2
        return BinnedPlots.of(self.area.divided(parts), self.target.plots)

    @property
    def _knot_count(self) -> int:
        return int(self.target.model.knots.shape[1])

    @property
    def proposals_per_step(self) -> int:
        """The proposals to relocate a knot that warm-up aims at."""
        return min(math.ceil(_PROPOSALS_PER_KNOT * self._knot_count), _MOST_PROPOSALS)

    def init(self, position: Array, memory: Any = None) -> KnotState:
        no_corrections = np.zeros(self.binned.centres.shape[1])
        if memory is None:
            knots = self.area.flat(self.target.model.knot_points)
            target = self.target_with(knots)
            mode = find_mode(target, position)
            evaluation = target.evaluate(mode.position)
            return KnotState(knots, np.zeros(self.intensity.size), evaluation, self._knot_count, no_corrections, mode)
        knots = np.array(memory["flat"])
        return KnotState(
            knots=knots,
            normals=np.array(memory["normals"]),
            evaluation=self.target_with(knots).evaluate(position),
            attempts=memory.get("attempts", self._knot_count),  # an older chain has neither of these two
            corrections=np.array(memory.get("corrections", no_corrections)),
            mode=decode_mode(memory["mode"]),
        )

    def encode_memory(self, state: KnotState) -> dict[str, Any]:
        return {
            "flat": state.knots.tolist(),
            "normals": state.normals.tolist(),
            "attempts": state.attempts,
            "corrections": state.corrections.tolist(),
            "mode": encode_mode(state.mode),
        }

    def step(
        self, state: KnotState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[KnotState, StepInfo]:
        draw = state.evaluation.draw(rng)
        free_shape = state.position[1:]
        shape = self.target.coordinates.shape(free_shape)
        log_cells = self.intensity.log_probabilities(state.normals)
        knots = self.sweep(self.moving_basis(state.knots, draw, shape.kernel), state.knots, log_cells, rng)
        relocation = self.relocation(knots, shape, draw["tau2"], log_cells)
        relocated = relocation.run(knots, state.attempts, state.corrections, rng, learn=warm_up is not None)
        knots = relocated.knots
        normals = self.intensity.slice_step(state.normals, self.area.cells_of(knots), rng)

        target = self.target_with(knots)
        state = replace(state, knots=knots, normals=normals, evaluation=target.at_nugget(free_shape, draw["tau2"]))
        if warm_up is not None:
            attempts = self._adapted_attempts(state.attempts, relocated.proposal_share, warm_up)
            state = replace(state, attempts=attempts, corrections=relocated.corrections)
        if warm_up in _ADAPTING_STEPS:
            state = replace(state, mode=find_mode(target, state.position))
        wide = Mixture.single(state.mode.position, 1.5 * state.mode.covariance, freedom=5.0)
        metropolis = IndependenceMetropolis(target, [wide], random_walk_share=0.5, tries=PARAMETER_TRIES)
        evaluation, info = metropolis.step(state.evaluation, rng)
        evaluations = info.evaluations + relocated.proposals + 2  # with those of the layout before and after relocating
        return replace(state, evaluation=evaluation), StepInfo(info.accepted, evaluations)

    def draw(self, state: KnotState, rng: np.random.Generator) -> dict[str, Any]:
        return state.evaluation.draw(rng) | {"knot_draws": self.area.coordinates(state.knots).T}

    def target_with(self, knots: Array) -> GaussianTarget:
        """The posterior of the covariance parameters, given these knots."""
        return replace(self.target, model=replace(self.target.model, knots=self.area.coordinates(knots)))

    def relocation(self, knots: Array, shape: Shape, tau2: float, log_cells: Array) -> Relocation:
        """Set up the relocations of these knots. `log_cells` is the log prior probability of each cell."""
        model = self.target.model
        sigma2 = tau2 * math.exp(shape.log_ratio)
        # The noise must not depend on where the knots are now, so it is that of their first places.
        missed = missed_share(model.kernel, model.knot_points, shape.kernel, self.area.embed(self.area.centres))
        noise = tau2 + missed * self.target.residual.variance(sigma2)
        rough = BinnedLikelihood(self.binned, model.kernel, shape.kernel, sigma2, noise, self.area.embed(knots))

        def log_likelihood(layout: Array) -> float:
            try:
                _, factorisation = self.target_with(layout).factorise(shape)
                return factorisation.condition(tau2, self.target.coefficient_prior).log_likelihood
            except NUMERICAL_ERRORS:
                return -math.inf

        fine = self.binned.area
        return Relocation(fine, log_cells[self.area.cells_of(fine.centres)], rough, log_likelihood)

    def moving_basis(self, knots: Array, draw: dict[str, Any], kernel_parameters: Array) -> MovingBasis:
        """Set up the moves of these knots, given one draw of everything else."""
        plots = self.target.plots
        gamma = np.linalg.solve(plots.rotation, draw["beta"] - plots.least_squares)
        response = plots.columns[-1] - gamma @ plots.columns[:-1]
        variances = Variances(draw["sigma2"], self.target.residual.variance(draw["sigma2"]), draw["tau2"])
        basis = KnotBasis.at(self.target.model.kernel, self.area.embed(knots), kernel_parameters)
        return MovingBasis(basis, plots.sites, draw["knot_values"], response, variances)

    def sweep(self, basis: MovingBasis, knots: Array, log_cells: Array, rng: np.random.Generator) -> Array:
        """Nudge each knot once, and return their new places.

        The candidates lie around a point that lies around the knot in the same way. So the knot is like any of them,
        and drawing one by its density leaves the posterior as it is (Tjelmeland 2004).
        """
        count = knots.shape[1]
        spacing = math.sqrt(self.area.size / count)
        sds = spacing * _LONGEST_MOVE * (_SHORTEST_MOVE / _LONGEST_MOVE) ** rng.random(count)
        offsets = sds[:, None] * rng.standard_normal((2, count, 1 + _NEW_PLACES))
        places = knots[..., None] + np.pad(offsets[..., :1] + offsets[..., 1:], ((0, 0), (0, 0), (1, 0)))

        # With Gumbel noise added, the largest log weight is a draw in proportion to the weights.
        cells = self.area.cells_of(places.reshape(2, -1)).reshape(count, -1)
        log_priors = np.where(cells < 0, -np.inf, log_cells[cells]) + rng.gumbel(size=cells.shape)
        points = self.area.embed(places.reshape(2, -1)).reshape(-1, *cells.shape)
        knots = knots.copy()
        for knot in rng.permutation(count):
            candidates = basis.candidates(knot, points[:, knot, 1:])
            choice = int(np.argmax(candidates.log_likelihoods + log_priors[knot]))
            basis.move(candidates, choice, rng.standard_normal())
            knots[:, knot] = places[:, knot, choice]
        return knots

    def _adapted_attempts(self, attempts: int, proposal_share: float, warm_up: int) -> int:
        """Follow a running mean of the share of attempts that are proposals, which soon forgets the first steps."""
        share = self.proposals_per_step / attempts
        share += (proposal_share - share) / (1 + warm_up / 8)
        return min(math.ceil(self.proposals_per_step / share), _MOST_ATTEMPTS * self._knot_count)
