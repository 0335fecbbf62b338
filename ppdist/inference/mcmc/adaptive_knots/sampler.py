"""Metropolis within Gibbs for adaptive knots: a step moves each knot, then their intensity, then the parameters.

No other sampler moves the knots, which are not part of a target's position.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.adaptive_knots.intensity import Intensity
from ppdist.inference.mcmc.adaptive_knots.knot_proposal import KnotProposal
from ppdist.inference.mcmc.adaptive_knots.moves import MovingBasis, Variances
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.mcmc.sampler import Sampler, StepInfo
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode, decode_mode, encode_mode, find_mode
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.inference.targets.target import Evaluation
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.basis import KnotBasis

# These are round numbers, which trade the cost of a step against how far the knots get in it.
_NEW_PLACES = 7  # among which, and its own place, a knot is drawn
_FAR_SHARE = 0.5  # of the moves, in which the new places come from the whole area
_SHORTEST_MOVE = 0.01  # the least SD of the other moves, in the knots' spacing
_LONGEST_MOVE = 0.3
PARAMETER_TRIES = 3  # proposals for the covariance parameters in each step
_ADAPTING_STEPS = (0, 5, 15, 30, 50, 80, 120, 160)  # the steps of warm-up after which the proposals are fitted anew
_SCANNED_PLOTS = 5000  # whose places a scan tries for a knot
_SCAN_BATCH = 50
_FOUND_PER_KNOT = 2  # the promising plots that a scan keeps
_REMEMBERED_SCANS = 3


@dataclass(frozen=True)
class KnotState:
    """The state of a chain. Places are (2, n), in the study area's flat coordinates."""

    knots: Array
    normals: Array  # the unknowns of the intensity
    evaluation: Evaluation  # of the covariance parameters, given these knots
    # What warm-up has learned:
    visited: Array  # places where knots were
    promising: Array  # plots where a knot would have done well: their numbers, as a store may be confidential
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

    def init(self, position: Array, memory: Any = None) -> KnotState:
        if memory is None:
            knots = self.area.flat(self.target.model.knot_points)
            target = self.target_with(knots)
            mode = find_mode(target, position)
            evaluation = target.evaluate(mode.position)
            return KnotState(knots, np.zeros(self.intensity.size), evaluation, np.empty((2, 0)), np.empty(0, int), mode)
        knots = np.array(memory["flat"])
        return KnotState(
            knots=knots,
            normals=np.array(memory["normals"]),
            evaluation=self.target_with(knots).evaluate(position),
            visited=np.array(memory["visited"]),
            promising=np.array(memory["promising"], dtype=int),
            mode=decode_mode(memory["mode"]),
        )

    def encode_memory(self, state: KnotState) -> dict[str, Any]:
        return {
            "flat": state.knots.tolist(),
            "normals": state.normals.tolist(),
            "visited": state.visited.tolist(),
            "promising": state.promising.tolist(),
            "mode": encode_mode(state.mode),
        }

    def step(
        self, state: KnotState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[KnotState, StepInfo]:
        draw = state.evaluation.draw(rng)
        shape = state.position[1:]
        basis = self.moving_basis(state.knots, draw, self.target.coordinates.shape(shape).kernel)
        proposal = self.knot_proposal(state.visited, state.promising)
        knots = self.sweep(basis, state.knots, self.intensity.log_probabilities(state.normals), proposal, rng)
        normals = self.intensity.slice_step(state.normals, self.area.cells_of(knots), rng)

        target = self.target_with(knots)
        state = replace(state, knots=knots, normals=normals, evaluation=target.at_nugget(shape, draw["tau2"]))
        if warm_up in _ADAPTING_STEPS:
            state = self._adapt(state, target, basis, rng)
        wide = Mixture.single(state.mode.position, 1.5 * state.mode.covariance, freedom=5.0)
        metropolis = IndependenceMetropolis(target, [wide], random_walk_share=0.5, tries=PARAMETER_TRIES)
        evaluation, info = metropolis.step(state.evaluation, rng)
        return replace(state, evaluation=evaluation), StepInfo(info.accepted, info.evaluations + 1)

    def draw(self, state: KnotState, rng: np.random.Generator) -> dict[str, Any]:
        return state.evaluation.draw(rng) | {"knot_draws": self.area.coordinates(state.knots).T}

    def target_with(self, knots: Array) -> GaussianTarget:
        """The posterior of the covariance parameters, given these knots."""
        return replace(self.target, model=replace(self.target.model, knots=self.area.coordinates(knots)))

    def knot_proposal(self, visited: Array, promising: Array) -> KnotProposal:
        """The proposal for far moves. Its SD is a fraction of the spacing of the plots that a scan tries."""
        plots = self.target.plots
        centres = np.hstack([visited, self.area.flat(plots.sites[:, promising])])
        return KnotProposal(self.area, centres, 0.4 * math.sqrt(self.area.size / min(plots.count, _SCANNED_PLOTS)))

    def moving_basis(self, knots: Array, draw: dict[str, Any], kernel_parameters: Array) -> MovingBasis:
        """Set up the moves of these knots, given one draw of everything else."""
        plots = self.target.plots
        gamma = np.linalg.solve(plots.rotation, draw["beta"] - plots.least_squares)
        response = plots.columns[-1] - gamma @ plots.columns[:-1]
        variances = Variances(draw["sigma2"], self.target.residual.variance(draw["sigma2"]), draw["tau2"])
        basis = KnotBasis.at(self.target.model.kernel, self._embed(knots), kernel_parameters)
        return MovingBasis(basis, plots.sites, draw["knot_values"], response, variances)

    def sweep(
        self, basis: MovingBasis, knots: Array, log_cells: Array, proposal: KnotProposal, rng: np.random.Generator
    ) -> Array:
        """Move each knot once, and return their new places. `log_cells` is the log prior probability of each cell.

        Near candidates lie around a point that lies around the knot in the same way. So the knot is like any of them,
        and drawing one by its density leaves the posterior as it is (Tjelmeland 2004). Far candidates are weighed
        against their proposal density.
        """
        count = knots.shape[1]
        spacing = math.sqrt(self.area.size / count)
        sds = spacing * _LONGEST_MOVE * (_SHORTEST_MOVE / _LONGEST_MOVE) ** rng.random(count)
        offsets = sds[:, None] * rng.standard_normal((2, count, 1 + _NEW_PLACES))
        is_far = rng.random(count) < _FAR_SHARE
        places = knots[..., None] + np.pad(offsets[..., :1] + offsets[..., 1:], ((0, 0), (0, 0), (1, 0)))
        places[:, is_far, 1:] = proposal.draw(int(np.sum(is_far)) * _NEW_PLACES, rng).reshape(2, -1, _NEW_PLACES)

        # With Gumbel noise added, the largest log weight is a draw in proportion to the weights.
        cells = self.area.cells_of(places.reshape(2, -1)).reshape(count, -1)
        log_priors = np.where(cells < 0, -np.inf, log_cells[cells]) + rng.gumbel(size=cells.shape)
        log_priors[is_far] -= proposal.log_density(places[:, is_far].reshape(2, -1)).reshape(-1, 1 + _NEW_PLACES)
        points = self._embed(places.reshape(2, -1)).reshape(-1, *cells.shape)
        knots = knots.copy()
        for knot in rng.permutation(count):
            candidates = basis.candidates(knot, points[:, knot, 1:])
            choice = int(np.argmax(candidates.log_likelihoods + log_priors[knot]))
            basis.move(candidates, choice, rng.standard_normal())
            knots[:, knot] = places[:, knot, choice]
        return knots

    def _adapt(
        self, state: KnotState, target: GaussianTarget, basis: MovingBasis, rng: np.random.Generator
    ) -> KnotState:
        """Fit the proposals of the knots and of the parameters to where the chain is."""
        promising = self._scan(basis, rng)
        return replace(
            state,
            visited=np.hstack([state.visited, state.knots])[:, -_REMEMBERED_SCANS * state.knots.shape[1] :],
            promising=np.append(state.promising, promising)[-_REMEMBERED_SCANS * len(promising) :],
            mode=find_mode(target, state.position),
        )

    def _scan(self, basis: MovingBasis, rng: np.random.Generator) -> Array:
        """The numbers of the plots at which a random one of the knots would do best."""
        sites = self.target.plots.sites
        count = basis.knots.shape[1]
        tried = rng.permutation(sites.shape[1])[:_SCANNED_PLOTS]
        knot = int(rng.integers(count))
        log_likelihoods = [
            basis.candidates(knot, sites[:, tried[start : start + _SCAN_BATCH]]).log_likelihoods[1:]
            for start in range(0, len(tried), _SCAN_BATCH)
        ]
        return tried[np.argsort(np.concatenate(log_likelihoods))[-_FOUND_PER_KNOT * count :]]

    def _embed(self, places: Array) -> Array:
        return self.target.model.space.embed(self.area.coordinates(places))
