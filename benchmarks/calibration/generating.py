"""Parameters from their priors, and plots from those, by the models' formulas in dense linear algebra.

Every design has the same places, and one more that is no plot. A true value has the name that a summary gives it.
"""

import functools
import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

from benchmarks.calibration.responses import ABOVE_ZERO, RESPONSES
from ppdist.model.kernels.spatial import Kernel
from tests import oracles
from tests.making import prepared

PLOTS, SIDE, STEPS = 50, 1000.0, 3
_rng = np.random.default_rng(0)
PLACES, COVARIATE = SIDE * _rng.random((PLOTS + 1, 2)), _rng.standard_normal(PLOTS + 1)
PLACES[-1] = PLACES[0] + 30
TIMES = np.arange(PLOTS + 1) % PLOTS % STEPS
# The plots' two crossed groupings, their weights, whose harmonic mean is 1, and the SDs of their known errors.
GROUPS = {"g": np.arange(PLOTS + 1) % 7, "h": np.arange(PLOTS + 1) % 5}
WEIGHTS, ERROR_SDS = _rng.uniform(0.3, 3, PLOTS + 1), _rng.uniform(0, 1, PLOTS + 1)
WEIGHTS *= np.mean(1 / WEIGHTS[:-1])
KNOTS = SIDE * np.array([[0.2, 0.25], [0.5, 0.2], [0.8, 0.3], [0.25, 0.75], [0.55, 0.7], [0.8, 0.8]])
_FORMS = {
    "IG": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "U": lambda low, high: stats.uniform(low, high - low),
    "LogU": stats.loguniform,
    "LogN": lambda mean, variance: stats.lognorm(variance**0.5, scale=np.exp(mean)),
    "N": lambda mean, variance: stats.norm(mean, variance**0.5),
}


_TERM_COVARIATES = {"w": WEIGHTS, "e": ERROR_SDS}


@functools.cache
def _penalised_terms(formula):
    """Any s() and ridge() of a formula, whose columns the response does not change."""
    written = re.findall(r"\b(?:s|ridge)\([^)]*\)", formula)
    plots = table_of({"a": PLACES[:, 0]})[:-1]
    return prepared(" + ".join(["a ~ 1", *written]), plots, process="none").model.designs[0].terms[1:]


@dataclass
class World:
    """One draw from the prior, made as it is asked for."""

    options: dict  # the model's
    rng: np.random.Generator
    knots: np.ndarray
    truth: dict = field(default_factory=dict)
    prefix: str = ""  # of its parameters' names, if it is the first of two parts

    def prior(self, stem):
        form, numbers = re.fullmatch(r"(\w+)\((.*)\)", self.options["priors"][self.prefix + stem]).groups()
        return form, [float(each) for each in numbers.split(",")]

    def scalar(self, stem, *labels):
        form, numbers = self.prior(stem)
        return self.keep(_FORMS[form](*numbers).rvs(random_state=self.rng), stem, *labels)

    def keep(self, value, stem, *labels):
        labels = ",".join(filter(None, labels))
        self.truth[self.prefix + (f"{stem}[{labels}]" if labels else stem)] = value
        return value

    def root(self, stem, labels):
        """The Cholesky factor of an inverse Wishart matrix."""
        freedom, scale = self.prior(stem)[1]
        matrix = stats.invwishart(freedom, scale * np.eye(len(labels))).rvs(random_state=self.rng)
        for j, k in zip(*np.tril_indices(len(labels)), strict=True):
            self.keep(matrix[j, k], stem, labels[j], labels[k])
        return np.linalg.cholesky(matrix)

    def trend(self, label=None):
        """The fixed effects, and those of any groups."""
        trend = self.scalar("beta", label, "Intercept") + self.scalar("beta", label, "c") * COVARIATE
        for slope, name in re.findall(r"\(1( \+ c)? \| (\w)\)", str(self.options["formula"])):
            intercepts, others = self.rng.standard_normal((2, PLOTS))[:, GROUPS[name]]
            trend += self.scalar("group_variance", label, name) ** 0.5 * intercepts
            if slope:
                # Under LKJ(2), half of one more than the correlation is Beta(2, 2).
                correlation = self.keep(2 * self.rng.beta(2, 2) - 1, "group_correlation", label, name, "Intercept,c")
                slopes = correlation * intercepts + np.sqrt(1 - correlation**2) * others
                sd = self.scalar("group_variance", label, name, "c") ** 0.5
                trend += sd * slopes * (COVARIATE - COVARIATE[:-1].mean())
        for term in _penalised_terms(str(self.options["formula"])):
            columns = term.block(_TERM_COVARIATES, PLOTS + 1) / term.penalty**0.5
            sd = self.scalar("term_variance", label, term.label) ** 0.5
            trend += sd * columns @ self.rng.standard_normal(columns.shape[1])
        return trend

    def dispersions(self, stem, label=None):
        """The nugget or the dispersion at each place."""
        dispersions = self.scalar(stem, label) / (WEIGHTS if "weights" in self.options else np.ones(PLOTS + 1))
        if "noise" in self.options:
            dispersions *= self.scalar("noise_ratio", "c") ** (
                (COVARIATE - COVARIATE[:-1].mean()) / COVARIATE[:-1].std()
            )
        return dispersions

    def noise(self, label=None):
        return self.rng.normal(
            0, np.sqrt(self.dispersions("tau2", label) + ("error_sd" in self.options) * ERROR_SDS**2)
        )

    def process(self, label=None):
        """Of unit variance, with its own kernel parameters."""
        kernel, values = Kernel(self.options.get("kernel", "exponential")), {"phi": self.scalar("phi", label)}
        if kernel.name == "matern":
            values["nu"] = self.scalar("nu", label)
        if self.options.get("anisotropic"):
            a, b = self.rng.normal(0, self.prior("anisotropy")[1][1] ** 0.5, 2)
            values["axis_ratio"] = self.keep(np.exp(np.hypot(a, b)), "axis_ratio", label)
            values["angle"] = (90 - np.degrees(np.arctan2(b, a)) / 2) % 180
        points = np.vstack([self.knots, PLACES])
        return self.projected(oracles.correlations(kernel, values, points, points))

    def projected(self, correlations):
        """At the places, from the correlations among the knots and then the places."""
        count, process = len(correlations) - PLOTS - 1, self.options.get("process", "modified")
        cross = correlations[count:, :count]
        captured = cross @ np.linalg.solve(correlations[:count, :count], cross.T)
        kept = {"plain": 0, "modified": np.eye(PLOTS + 1), "full": 1, "nearest": 1}
        if self.options.get("dynamic"):
            kept["nearest"] = TIMES[:, None] == TIMES
        if process == "tapered":
            kept[process] = oracles.wendland(cdist(PLACES, PLACES), self.options["taper"])
        covariance = captured + kept[process] * (correlations[count:, count:] - captured)
        return self.rng.multivariate_normal(np.zeros(PLOTS + 1), covariance, method="eigh")

    def effect(self, label=None):
        return self.scalar("sigma2", label) ** 0.5 * self.process(label)


# Each of the rest gives the outcomes, and the first spatial effect at the place that is no plot.


def gaussian(world):
    effect = world.effect()
    return {"a": world.trend() + effect + world.noise()}, effect[-1]


def linked(world):
    effect = world.effect()
    return {"a": RESPONSES[world.options["family"]](world, world.trend() + effect)}, effect[-1]


def two_parts(world):
    first = replace(world, prefix="presence_")
    is_positive = world.rng.random(PLOTS + 1) < special.expit(first.trend() + first.effect())
    effect = world.effect()
    eta = world.trend() + effect
    family = world.options.get("family")
    amounts = np.exp(eta + world.noise()) if family is None else ABOVE_ZERO[family](world, eta)
    return {"a": is_positive * amounts}, effect[-1]


def classes(world):
    effects = {label: world.effect(label) for label in "12"}
    eta = [np.zeros(PLOTS + 1), *(world.trend(label) + effect for label, effect in effects.items())]
    return {"a": np.argmax(eta + world.rng.gumbel(size=(3, PLOTS + 1)), axis=0)}, effects["1"][-1]


def factors(world):
    names = [formula[0] for formula in world.options["formula"]]
    unordered = [replace(world, truth={}) for _ in range(world.options["factors"])]
    values = np.array([each.effect() for each in unordered])
    loadings = world.rng.standard_normal((len(names), len(values)))
    for number, each in enumerate(sorted(unordered, key=lambda each: -each.truth["phi"]), 1):
        world.truth |= {f"{stem}[factor{number}]": value for stem, value in each.truth.items()}
    for name, variance in zip(names, loadings**2 @ [each.truth["sigma2"] for each in unordered], strict=True):
        world.keep(variance, "spatial_variance", name)
    effects = loadings @ values
    respond = RESPONSES[world.options["family"]]
    columns = {name: respond(world, world.trend(name) + effect) for name, effect in zip(names, effects, strict=True)}
    return columns, effects[0, -1]


def outcomes(world):
    names = [formula[0] for formula in world.options["formula"]]
    processes, root = np.array([world.process(name) for name in names]), world.root("K", names)
    roots = _local(world, root, names) if world.options.get("local_covariance") else root[..., None]
    effects = (roots * processes).sum(axis=1)
    values = effects + [world.trend(name) for name in names]
    if world.options.get("family") == "poisson":
        values = world.rng.poisson(np.exp(values))
    elif "family" in world.options:
        values = [values[0] + world.noise("a"), world.rng.poisson(np.exp(values[1]))]
    elif "Psi" in world.options["priors"]:
        values += world.root("Psi", names) @ world.rng.standard_normal(values.shape)
    else:
        values += [world.noise(name) for name in names]
    return dict(zip(names, values, strict=True)), effects[0, -1]


def _local(world, root, names):
    points, roots = np.vstack([world.knots, PLACES]), np.zeros((*root.shape, PLOTS + 1))
    correlations = 0.05 ** (cdist(points, points) / world.scalar("local_range"))
    for j, k in zip(*np.tril_indices(len(names)), strict=True):
        entry = world.scalar("local_variance", names[j], names[k]) ** 0.5 * world.projected(correlations)
        roots[j, k] = root[j, k] * np.exp(entry) if j == k else root[j, k] + entry
    return roots


def varying(world):
    names = ["Intercept", "c"]
    effects = world.root("K", names) @ [world.process(name) for name in names]
    values = world.trend() + effects[0] + effects[1] * COVARIATE + world.noise()
    return {"a": values}, effects[0, -1] + world.truth["beta[Intercept]"]


def _over_time(world):
    """The knots at every step, and then the places."""
    knots = np.column_stack([np.tile(world.knots, (STEPS, 1)), np.repeat(range(STEPS), len(world.knots))])
    return np.vstack([knots, np.column_stack([PLACES, TIMES])])


def space_time(world):
    points = _over_time(world)
    values = (world.scalar(name) for name in ("phi", "time_range", "interaction"))
    effect = world.scalar("sigma2") ** 0.5 * world.projected(oracles.over_time("gneiting", points, points, *values))
    return {"a": world.trend() + effect + world.noise()}, effect[-1]


def dynamic(world):
    """Its knot values are those of a separable kernel, with a knot at every step."""
    points = _over_time(world)
    correlations = oracles.over_time("separable", points, points, world.scalar("phi"), world.scalar("time_range"))
    effect = world.scalar("sigma2") ** 0.5 * world.projected(correlations)
    walk = world.rng.normal(0, world.scalar("drift", "Intercept") ** 0.5, STEPS).cumsum()
    values = world.trend() + walk[TIMES] + effect + world.noise()
    world.truth["beta[Intercept]"] += walk.mean()
    return {"a": values}, effect[-1]


def table_of(columns):
    design = {"w": WEIGHTS, "e": ERROR_SDS, **GROUPS}
    return pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "c": COVARIATE, "t": TIMES, **design, **columns})
