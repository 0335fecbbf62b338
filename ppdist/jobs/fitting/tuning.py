"""What comes before the chains, as Dask tasks that each leave a checkpoint: a sampler, and where its chains start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ppdist.cluster.runner import Executor
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.laplace.proposal import proposal_from
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.latent.sampler import LatentSampler
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.local_covariance import sampler as local_covariance
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.mcmc import adaptation, chain, split_hamiltonian
from ppdist.inference.mcmc.adaptive_knots.sampler import AdaptiveSampler
from ppdist.inference.mcmc.chain import CollapsedSampler, Mover, Sampler
from ppdist.inference.mcmc.split_hamiltonian import PILOTS, SplitHamiltonian, WarmUpWindow
from ppdist.inference.modes import STARTS, Mode
from ppdist.inference.targets.gaussian import Target
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting import importance
from ppdist.jobs.fitting.checkpoints import checkpointed
from ppdist.jobs.fitting.design import Surveyed, Surveyor
from ppdist.jobs.fitting.targets import AnyTarget
from ppdist.progress import meter


@dataclass(frozen=True)
class Tuned:
    sampler: Sampler
    start: Callable[[int], Array]  # of each chain
    evaluations: int


def tune(executor: Executor, store: Store, target: AnyTarget, seed: int) -> Tuned:
    if isinstance(target, LocalCovarianceTarget):
        return _by_local_pilots(executor, store, target, seed)
    if isinstance(target, Target) and target.model.variation.moves_knots:  # each chain tunes itself to its own knots
        return Tuned(AdaptiveSampler(target), lambda number: target.start(*STARTS[number % len(STARTS)]), 0)
    if isinstance(target, Target) and len(target.coordinates.sizes) <= 1:
        return _by_importance(executor, store, target, seed)
    surveyed = Surveyor(executor, store).survey(target)
    found, evaluations = surveyed.approximation, surveyed.evaluations
    mover: Mover
    if isinstance(found, Surface):
        scored, modes = isinstance(target, Target), found.modes
        if scored:  # τ²'s z-score comes first
            modes = [
                replace(m, position=np.append(0, m.position), covariance=block_diag(1, m.covariance)) for m in modes
            ]
        mover = proposal = proposal_from(found, seed, leading_score=scored)
        start: Callable[[int], Array] = partial(chain.dispersed, modes, len(proposal.mixtures), seed)
    elif len(found.modes[0].position) <= adaptation.MOST_PARAMETERS:
        sampled = importance.sample(executor, store, surveyed.height, found.modes, seed)
        mover, start = sampled.proposal(), partial(chain.dispersed, found.modes, 1, seed)
        evaluations += len(sampled.points)
    else:
        mover, flights = _by_pilots(executor, store, surveyed, seed)
        evaluations += sum(flight.evaluations for flight in flights)
        start = lambda number: np.array(flights[number % PILOTS - PILOTS].positions[-1])  # noqa: E731
    if isinstance(surveyed.marginal, LatentTarget):
        return Tuned(LatentSampler(surveyed.marginal, found, mover), start, evaluations)
    assert not isinstance(target, LatentTarget)
    return Tuned(CollapsedSampler(target.evaluate, mover), start, evaluations)


def _by_importance(executor: Executor, store: Store, target: Target, seed: int) -> Tuned:
    """One isotropic process needs no design."""
    searches = {
        f"modes/{n}": partial(adaptation.search, target.height, target.start(*at)) for n, at in enumerate(STARTS)
    }
    with meter("Exploring", len(STARTS)) as advance:
        modes = [Mode.from_record(record) for record in checkpointed(executor, store, searches, advance)]
    sampled = importance.sample(executor, store, target.height, modes, seed)
    evaluations = sum(mode.evaluations for mode in modes) + len(sampled.points)
    return Tuned(
        CollapsedSampler(target.evaluate, sampled.proposal()), partial(chain.dispersed, modes, 1, seed), evaluations
    )


def _by_pilots(
    executor: Executor, store: Store, surveyed: Surveyed, seed: int
) -> tuple[SplitHamiltonian, list[WarmUpWindow]]:
    """The pilots start apart, around each mode that was found, and the chains go on from where they end."""
    found, flights = surveyed.approximation, list[WarmUpWindow]()
    (bell,) = found.modes
    mover = SplitHamiltonian(bell.position, np.linalg.cholesky(bell.covariance))
    modes = [replace(bell, position=position) for position in surveyed.summits]
    starts = [chain.dispersed(modes, len(bell.position), seed, number) for number in range(PILOTS)]
    rounds = [*split_hamiltonian.ROUNDS, split_hamiltonian.LAST_ROUND]
    with meter("Tuning", PILOTS * len(rounds)) as advance:
        for count, moves in enumerate(rounds, 1):
            fly, numbered = partial(split_hamiltonian.fly, surveyed.at, mover), enumerate(starts, len(flights))
            work = {f"pilots/{n}": partial(fly, [start, bell.position], moves, seed, n) for n, start in numbered}
            flights += split_hamiltonian.rallied(
                [WarmUpWindow(**record) for record in checkpointed(executor, store, work, advance)]
            )
            mover = mover.learned(flights, metric=count < len(rounds))
            starts = [np.array(f.positions[-1]) for f in flights[-PILOTS:]]
    return mover, flights


def _by_local_pilots(executor: Executor, store: Store, target: LocalCovarianceTarget, seed: int) -> Tuned:
    work = {f"pilots/{number}": partial(local_covariance.pilot, target, seed, number) for number in range(PILOTS)}
    with meter("Tuning", PILOTS) as advance:
        pilots = checkpointed(executor, store, work, advance)
    with blas.one_thread():
        sampler = local_covariance.pooled(target, pilots)
        starts = [sampler.metric.normals(np.array(each["positions"][-1])) for each in pilots]
    return Tuned(sampler, lambda number: starts[number % PILOTS], sum(each["evaluations"] for each in pilots))


def settled_knots(executor: Executor, store: Store, target: Target, seed: int) -> Array:
    """Where the best of a few chains of adaptive knots has them after its warm-up, as (2, m) coordinates."""
    work = {f"knots/{number}": partial(_settle, target, seed, number) for number in range(PILOTS)}
    with meter("Moving the knots", PILOTS) as advance:
        return np.transpose(max(checkpointed(executor, store, work, advance))[1])


def _settle(target: Target, seed: int, number: int) -> list[Any]:
    """Its log density, and its knots."""
    state = chain.ChainState(seed, number, target.start(*STARTS[number % len(STARTS)]))
    drawn = chain.advance(AdaptiveSampler(target), state, 1)[1]
    return [float(drawn["lp"][0]), drawn["knot_draws"][0].tolist()]
