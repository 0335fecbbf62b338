"""A chain that moves the knots, and then the kernel's parameters as if those knots were fixed."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc import adaptation
from ppdist.inference.mcmc.adaptive_knots.intensity import Intensity
from ppdist.inference.mcmc.adaptive_knots.knot_proposal import KnotProposal
from ppdist.inference.mcmc.adaptive_knots.moves import MovingBasis
from ppdist.inference.mcmc.metropolis import Proposal
from ppdist.inference.mcmc.mixture import Mixture
from ppdist.inference.modes import Mode
from ppdist.inference.targets.gaussian import Evaluation, Target
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.basis import KnotBasis

_OFFERS = 7  # new places, among which and its own a knot is drawn
_FAR_SHARE = 0.5  # of the moves, in which those are from the whole area
_SHORTEST, _LONGEST = 0.01, 0.3  # of the others, in knots' spacings
_TRIES = 3  # moves of the parameters in each step
_REFITS = (0, 5, 15, 30, 50, 80, 120, 160)  # the steps of warm-up after which the proposals are fitted anew
_SCANNED, _BATCH = 5000, 50  # plots' places that are tried for a knot
_FOUND_PER_KNOT, _KEPT_SCANS = 2, 3
_REMEMBERED = "flat", "normals", "visited", "promising"


@dataclass(frozen=True)
class AdaptiveSampler:
    target: Target  # with the knots' first places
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

    def on(self, flat: Array) -> Target:
        """With these knots."""
        return replace(self.target, model=replace(self.target.model, knots=self.area.coordinates(flat)))

    def haunts(self, visited: Array, plots: Array) -> KnotProposal:
        """From flat places, and the numbers of plots: a checkpoint may not hold their coordinates."""
        places = np.hstack([visited, self.area.flat(self.target.plots.sites[:, plots])])
        return KnotProposal(
            self.area, places, 0.4 * math.sqrt(self.area.size / min(self.target.plots.sites.shape[1], _SCANNED))
        )

    def resume(self, position: Array, memory: Any) -> "_Walker":
        if memory is None:
            flat, normals = self.area.flat(self.target.model.knot_points), np.zeros(self.intensity.size)
            mode = adaptation.search(self.on(flat).height, position)
            return _Walker(
                self, flat, normals, np.empty((2, 0)), np.empty(0, int), mode, self.on(flat).evaluate(mode.position)
            )
        flat, normals, visited, plots = (np.array(memory[name]) for name in _REMEMBERED)
        at = self.on(flat).evaluate(position)
        return _Walker(self, flat, normals, visited, plots.astype(int), Mode.from_record(memory["mode"]), at)

    def embedded(self, flat: Array) -> Array:
        return self.target.model.space.embed(self.area.coordinates(flat))

    def moving(self, flat: Array, drawn: dict[str, Any], kernel: Array) -> MovingBasis:
        model, plots = self.target.model, self.target.plots
        misfit = (
            plots.columns[-1]
            - np.linalg.solve(plots.rotation, drawn["beta"] - plots.least_squares) @ plots.columns[:-1]
        )
        variances = drawn["sigma2"], drawn["sigma2"] * model.process.keeps_residual, drawn["tau2"]
        basis = KnotBasis.at(model.kernel, self.embedded(flat), kernel)
        return MovingBasis(basis, plots.sites, drawn["knot_values"], misfit, variances)

    def sweep(
        self, moving: MovingBasis, flat: Array, log_cells: Array, haunts: KnotProposal, rng: np.random.Generator
    ) -> Array:
        """Move each knot once.

        Near offers lie around a point that lies around the knot in the same way. So the knot is like any of them, and
        drawing one by its density leaves the posterior as it is (Tjelmeland 2004). Far ones are weighed against theirs.
        """
        count, flat = flat.shape[1], flat.copy()
        reaches = math.sqrt(self.area.size / count) * _LONGEST * (_SHORTEST / _LONGEST) ** rng.random(count)
        steps, far = reaches[:, None] * rng.standard_normal((2, count, 1 + _OFFERS)), rng.random(count) < _FAR_SHARE
        places = flat[..., None] + np.pad(steps[..., :1] + steps[..., 1:], ((0, 0), (0, 0), (1, 0)))
        places[:, far, 1:] = haunts.draw(int(np.sum(far)) * _OFFERS, rng).reshape(2, -1, _OFFERS)
        cells = self.area.cells_of(places.reshape(2, -1)).reshape(count, -1)
        priors = np.where(cells < 0, -np.inf, log_cells[cells]) + rng.gumbel(size=cells.shape)
        priors[far] -= haunts.log_density(places[:, far].reshape(2, -1)).reshape(-1, 1 + _OFFERS)
        points = self.embedded(places.reshape(2, -1)).reshape(-1, *cells.shape)
        for knot in rng.permutation(count):
            offer = moving.offer(knot, points[:, knot, 1:])
            moving.take(offer, choice := int(np.argmax(offer.log_likelihoods + priors[knot])), rng.standard_normal())
            flat[:, knot] = places[:, knot, choice]
        return flat

    def scan(self, moving: MovingBasis, rng: np.random.Generator) -> Array:
        """The numbers of the plots at which one of the knots would do best."""
        sites, count = self.target.plots.sites, moving.knots.shape[1]
        tried, knot = rng.permutation(sites.shape[1])[:_SCANNED], int(rng.integers(count))
        offers = (moving.offer(knot, sites[:, tried[start : start + _BATCH]]) for start in range(0, len(tried), _BATCH))
        best = np.argsort(np.concatenate([offer.log_likelihoods[1:] for offer in offers]))
        return tried[best[-_FOUND_PER_KNOT * count :]]


@dataclass(frozen=True)
class _Walker:
    sampler: AdaptiveSampler
    flat: Array  # the knots
    normals: Array  # of the intensity
    # From warm-up: places where knots were, plots where one would have done well, and the parameters' mode then.
    visited: Array
    promising: Array
    mode: Mode
    at: Evaluation

    def step(self, rng: np.random.Generator, warm_up: int | None) -> tuple["_Walker", bool, int]:
        sampler, intensity, drawn, shape = self.sampler, self.sampler.intensity, self.at.draw(rng), self.at.position[1:]
        moving = sampler.moving(self.flat, drawn, sampler.target.coordinates.shape(shape).kernel)
        flat = sampler.sweep(
            moving, self.flat, intensity(self.normals), sampler.haunts(self.visited, self.promising), rng
        )
        normals, target = intensity.renewed(self.normals, sampler.area.cells_of(flat), rng), sampler.on(flat)
        walker = replace(self, flat=flat, normals=normals, at=target.with_nugget(shape, drawn["tau2"]))
        if warm_up in _REFITS:
            found, mode = sampler.scan(moving, rng), adaptation.search(target.height, walker.at.position)
            visited = np.hstack([self.visited, flat])[:, -_KEPT_SCANS * flat.shape[1] :]
            promising = np.append(self.promising, found)[-_KEPT_SCANS * len(found) :]
            walker = replace(walker, visited=visited, promising=promising, mode=mode)
        wide = Mixture.single(walker.mode.position, 1.5 * walker.mode.covariance, 5.0)
        at, accepted, evaluations = Proposal([wide], local_share=0.5, tries=_TRIES).move(
            target.evaluate, walker.at, rng
        )
        return replace(walker, at=at), accepted, evaluations + 1

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.at.draw(rng) | {"knot_draws": self.sampler.area.coordinates(self.flat).T}

    @property
    def memory(self) -> Any:
        return {name: getattr(self, name).tolist() for name in _REMEMBERED} | {"mode": self.mode.to_record()}
