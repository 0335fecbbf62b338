"""Each special case of a target, sampler, tuner or approximation, beside the general one that could do its work.

Both run on the same small problem, in this process and on one core. They must agree, and the special one must pay.
Every ratio is above 1 where the special one is better.
"""

import time
import timeit
import tracemalloc
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, HEMLOCK_FORMULA, conclude, report, use_one_core
from ppdist import Model
from ppdist.inference.diagnostics import summarise
from ppdist.inference.laplace import drawing
from ppdist.inference.laplace.design import explore
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.mcmc import chain
from ppdist.inference.mcmc.tuning.importance import ImportanceTuner
from ppdist.inference.mcmc.tuning.pilots import PilotTuner
from ppdist.inference.mcmc.tuning.surface import SurfaceTuner
from ppdist.inference.registry import target_of, tuner_of
from ppdist.inference.stages import Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.inference.targets.target import STARTS
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.preparation import prepare
from ppdist.solver.plots import GaussianPlots
from ppdist.solver.residuals.residual import Covariances

SEED = 0
CHAINS = 4
DRAWS = 1000  # of each chain, as in a default fit
LEAST_GAIN = 1.1  # a round number, below which a gain is not worth a class of its own
LARGEST_GAP = 0.25  # between two means, in posterior SDs, as against the independent fits of `benchmarks.references`


class UnstoredStages(Stages):
    """Runs every task at once, and keeps no record."""

    def run(self, tasks, codec, advance=None):
        return [task() for task in tasks.values()]

    def digest(self, positions):
        return np.array(positions).tobytes().hex()


class LatentTargetWithoutBlocks(LatentTarget):
    """Hides its blocks, and so gets the approximation and the tuner that serve any marginal."""

    blocks = None


@dataclass(frozen=True)
class Fit:
    """The CPU time of a fit, and a row for each coefficient and for the log of each range and variance."""

    seconds: float
    summary: pd.DataFrame

    @classmethod
    def of(cls, seconds, draws):
        """Summarise stored variables, each of which has the shape (chains, draws, ...)."""
        columns = {}
        for name in ("beta", "range", "sigma2", "tau2"):
            if name in draws:
                values = np.atleast_3d(draws[name] if name == "beta" else np.log(draws[name]))
                columns |= {f"{name}[{k}]": values[..., k] for k in range(values.shape[2])}
        return cls(seconds, summarise(columns))

    @property
    def effective_draws_per_second(self):
        return self.summary["ess_bulk"].min() / self.seconds

    def largest_gap(self, other):
        """The largest distance between the means of two fits, in the SDs of the other one."""
        return ((self.summary["mean"] - other.summary["mean"]).abs() / other.summary["sd"]).max()


def canopy_plots(count):
    return pd.read_csv(DATA / "bcef_plots.csv").sample(count, random_state=SEED)


def target_for(model, plots):
    """The target that ppdist chooses for a model of these plots."""
    ready = prepare(model, read_table(plots, "plots"))
    return compiled(target_of(ready.model, *ready.parts))


def compiled(target):
    """Evaluate a target once, so that no timing includes Numba's compiling or the loading of its cache."""
    marginal = target.marginal
    for each in filter(None, [marginal, marginal.refined()]):
        point = each(each.start(*STARTS[0]), None)
        point.drawer()(np.random.default_rng(SEED))
        if each.blocks is None:
            point.gradient()
    return target


def as_outcomes(target):
    """The same posterior as that of a `GaussianTarget`, as the target for any number of outcomes."""
    single = target.plots
    plots = GaussianPlots(
        sites=single.sites,
        columns=single.columns[:-1],
        least_squares=single.least_squares,
        rotation=single.rotation,
        widths=[len(single.rotation)],
        multipliers=np.ones((1, 1, 1)),
        residuals=single.columns[-1:],
        seen=np.ones((1, single.count), bool),
    )
    return compiled(OutcomesTarget(target.model, plots))


def by_mcmc(tuner):
    """Tune a sampler, and run its chains."""
    began = time.process_time()
    tuned = tuner.tune(UnstoredStages(), SEED)
    segments = []
    for number in range(CHAINS):
        state = chain.ChainState(SEED, number, tuned.start(number))
        while state.drawn < DRAWS:
            state, segment = chain.advance(tuned.sampler, state, DRAWS)
            segments.append(segment)
    seconds = time.process_time() - began
    joined = {name: np.concatenate([segment[name] for segment in segments]) for name in segments[0]}
    return Fit.of(seconds, {name: values.reshape(CHAINS, DRAWS, -1) for name, values in joined.items()})


def by_laplace(target, improve=True):
    """Make a design, and draw from it. Without `improve`, a variational normal gets no importance sampling."""
    began = time.process_time()
    stages = UnstoredStages()
    design = explore(stages, target.marginal)
    marginal = design.marginal
    approximation = design.approximation
    if improve:
        approximation, _ = approximation.improved(stages, design, SEED, cheap=marginal.is_cheap)
    anchors = approximation.anchors(drawing.anchor_count(marginal), generator(SEED, Purpose.ANCHOR))
    labels = [drawing.Label(number, draw) for number in range(CHAINS) for draw in range(DRAWS)]
    nearest, positions = drawing.draw_positions(approximation, anchors, SEED, labels)
    requests = [
        drawing.AnchorRequest(number, anchors[number], centre, list(compress(labels, nearest == number)))
        for number, centre in enumerate(approximation.centres(anchors))
        if number in nearest
    ]
    effects = approximation.centres(positions)
    for result in drawing.draw_effects(marginal, approximation.modes[0].position, SEED, requests):
        effects[nearest == result.number] += result.deviations
    draws = list(map(marginal.report, positions, effects))
    seconds = time.process_time() - began
    return Fit.of(seconds, {name: np.reshape([draw[name] for draw in draws], (CHAINS, DRAWS, -1)) for name in draws[0]})


def compare_chains(title, special, general, least=LEAST_GAIN):
    ratio = special.effective_draws_per_second / general.effective_draws_per_second
    report(f"{title}: ESS per CPU second", ratio, least=least)
    report("  Largest distance between the means, in SDs", special.largest_gap(general), most=LARGEST_GAP)


def compare_laplace_fits(title, special, general):
    report(f"{title}: speed of a Laplace fit", general.seconds / special.seconds, least=LEAST_GAIN)
    report("  Largest distance between the means, in SDs", special.largest_gap(general), most=LARGEST_GAP)


def peak_bytes(function):
    """The most memory that one call of a function allocates."""
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def one_evaluation():
    """The two forms of Gaussian plots, with the solver's route for each, at the size of the reference fit."""
    target = target_for(Model("FCH ~ PTC", knots=144), canopy_plots(5000))
    joint_plots = as_outcomes(target).plots
    shape = target.coordinates.shape(target.start(*STARTS[0])[1:])
    tau2 = target.plots.residual_variances[0] / 2
    sigma2 = tau2 * np.exp(shape.log_ratio)
    covariances = Covariances(np.sqrt([[sigma2]]), shape.kernel[None], np.sqrt([[tau2]]))

    def special():
        _, factorisation = target.factorise(shape)
        return factorisation.condition(tau2, target.coefficient_prior).log_likelihood

    def general():
        return target.residual.solve(target.model, joint_plots, covariances, target.coefficient_prior).log_likelihood

    def seconds(function):
        return timeit.timeit(function, timer=time.process_time, number=10)

    # In alternation, so that both see the same machine.
    speed = np.median([seconds(general) / seconds(special) for _ in range(21)])
    title = "SingleOutcomePlots over GaussianPlots"
    report(f"{title}: speed of an evaluation", speed)
    report(f"{title}: saving in memory", peak_bytes(general) / peak_bytes(special), least=LEAST_GAIN)
    report("  Difference between the log likelihoods", abs(special() - general()), most=1e-6)


def one_outcome():
    special = target_for(Model("FCH ~ PTC", knots=64), canopy_plots(1000))
    general = as_outcomes(special)
    chains = by_mcmc(tuner_of(special))
    compare_chains("GaussianTarget over OutcomesTarget", chains, by_mcmc(tuner_of(general)))
    compare_laplace_fits("GaussianMarginal over OutcomesTarget", by_laplace(special), by_laplace(general))
    compare_chains("ImportanceTuner over SurfaceTuner, one block", chains, by_mcmc(SurfaceTuner(special)))


def two_regions():
    plots = canopy_plots(1000)
    plots["half"] = np.where(plots["x"] < plots["x"].median(), "west", "east")
    target = target_for(Model("FCH ~ PTC", knots=64, anisotropic=True, regions="half"), plots)
    special = by_mcmc(SurfaceTuner(target))
    compare_chains("SurfaceTuner over ImportanceTuner, two regions", special, by_mcmc(ImportanceTuner(target)))


def presence():
    stands = pd.read_csv(DATA / "hemlock.csv").sample(1000, random_state=SEED)
    special = target_for(Model(HEMLOCK_FORMULA, family="binomial", process="plain", knots=25), stands)
    general = compiled(LatentTargetWithoutBlocks(special.model, special.plots))
    # This ratio has no target. The two are about level here, and stored fits need the tuner that they began with.
    title = "SurfaceTuner over ImportanceTuner, presence"
    compare_chains(title, by_mcmc(tuner_of(special)), by_mcmc(tuner_of(general)), least=-np.inf)
    compare_laplace_fits("Surface over ImportanceSample", by_laplace(special), by_laplace(general))


def two_species():
    plots = pd.read_csv(DATA / "bartlett.csv").sample(400, random_state=SEED)
    target = target_for(Model(["log1p(BE) ~ ELEV", "log1p(EH) ~ ELEV"], knots=25), plots)
    chains = by_mcmc(ImportanceTuner(target))
    compare_chains("IndependenceMetropolis over SplitHamiltonian", chains, by_mcmc(PilotTuner(target)))
    # Importance sampling costs more than the normal that it starts from, so it must pay in accuracy.
    sampled = by_laplace(target).largest_gap(chains)
    normal = by_laplace(target, improve=False).largest_gap(chains)
    report("ImportanceSample over VariationalGaussian: accuracy of the means", normal / sampled, least=LEAST_GAIN)
    report("  Largest distance from the means of MCMC, in SDs", sampled, most=LARGEST_GAP)


def main():
    use_one_core()
    one_evaluation()
    one_outcome()
    two_regions()
    presence()
    two_species()


if __name__ == "__main__":
    main()
    conclude()
