"""Which prior each parameter gets: the user's closest match, or a default that the data set."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ppdist.core.functions.matern import SMOOTHEST
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Layer, Loading
from ppdist.model.naming import indexed
from ppdist.model.priors.distributions import ScalarPrior, covariance_prior, parse_prior, stem
from ppdist.model.variation import Variation

PROCESS_PARAMETERS = ("sigma2", "K", "phi", "range", "nu", "anisotropy", "long_range", "long_ratio")
_SMOOTHNESS, _ANISOTROPY, _CORRELATIONS = "U(0,2)", "N(0,0.5)", "LKJ(2)"
_LONG_FROM, _LONG_RATIO = 0.05, "LogU(0.01,100)"  # the first is a share of the longest range


def cut_off(name: str, prior: ScalarPrior, largest: float) -> ScalarPrior:
    """The prior of a layer's variance, ended at the largest value that its family allows."""
    if prior.bounds[0] >= largest:
        raise InputError(f"The prior for {name} is not valid: in this family, sigma2 is at most {largest:g}.")
    return replace(prior, bounds=(prior.bounds[0], min(prior.bounds[1], largest)))


def check_priors(
    priors: Mapping[str, str], family: Family, kernel: Kernel, loading: Loading, variation: Variation, outcomes: int
) -> None:
    """As far as is possible without the plots."""
    lacks = {
        "nu": not kernel.estimates_smoothness,
        "anisotropy": not kernel.anisotropic,
        "long_range": not kernel.two_ranges,
        "long_ratio": not kernel.two_ranges,
        "Psi": not loading.full_nugget,
    }
    lacks["K"] = loading.independent or not (loading.varying or outcomes > 1)
    known = [name for name in (*PROCESS_PARAMETERS, *family.parameters, "Psi", "beta") if not lacks.get(name)]
    known += [*kernel.time_variables, *variation.parameters]
    for name, text in priors.items():
        if not isinstance(name, str) or stem(name) not in known:
            raise InputError(
                f"There is no parameter {name!r} in this {family.name} model. Priors go on {listing(known)}."
                + suggestion(str(name), known)
            )
        if not isinstance(text, str):
            raise InputError(f"The prior for {name} must be text, such as 'IG(2,25)', not {text!r}.")
        if stem(name) in ("K", "Psi") and "," in name and "baseline" not in family.options:
            own = "sigma2" if stem(name) == "K" else "tau2"
            raise InputError(
                f"A prior goes on {stem(name)} as a whole, not on {name}. For one variance, use {own}[...]."
            )
        prior = parse_prior(name, text)
        if stem(name) == "sigma2" and not loading.varying:
            cut_off(name, prior, family.largest_variance)
        if stem(name) == "nu" and prior.bounds[0] >= SMOOTHEST:
            raise InputError(f"The prior {name}={text} is not valid: a smoothness is at most {SMOOTHEST:g}.")
        if stem(name) == "interaction" and prior.bounds[0] >= 1:
            raise InputError(f"The prior {name}={text} is not valid: an interaction is at most 1.")
        if stem(name) == "phi" and name.replace("phi", "range", 1) in priors:
            raise InputError("phi and range are one parameter in two forms. Give a prior for only one of them.")


class _Chooser:
    def __init__(self, given: Mapping[str, str]) -> None:
        self.given, self.priors = given, dict[str, str]()
        self.understood: dict[str, tuple[int, ...]] = {}  # each given name, with which labels it has

    def find(self, forms: Sequence[str], *labels: str | None) -> str | None:
        """The given name with the most of these labels."""
        known, found = [place for place, label in enumerate(labels) if label is not None], []
        for scope in (scope for size in range(len(known), -1, -1) for scope in itertools.combinations(known, size)):
            found += [
                (name, scope) for form in forms if (name := indexed(form, *(labels[i] for i in scope))) in self.given
            ]
        for name, scope in found:
            if self.understood.setdefault(name, scope) != scope:
                raise InputError(f"The prior for {name} is ambiguous: that label has two meanings. Give the full name.")
        return found[0][0] if found else None

    def find_for(self, forms: Sequence[str], layer: Layer, region: str | None = None) -> str | None:
        joined = layer.name if layer.outcome and layer.coefficient else None
        return self.find(forms, layer.class_label, joined, layer.outcome, layer.coefficient, region)

    def choose(self, forms: Sequence[str], default: str, layer: Layer, region: str | None = None) -> None:
        name = self.find_for(forms, layer, region)
        self.priors[layer.named(stem(name or forms[0]), region)] = default if name is None else self.given[name]

    def covariance(self, matrix: str, label: str | None, variance: str, members: Sequence[Layer]) -> None:
        """An inverse Wishart also sets the variances' priors, to its marginals."""
        name = self.find([matrix], label)
        self.priors[indexed(matrix, label)] = text = _CORRELATIONS if name is None else self.given[name]
        prior = covariance_prior(name or matrix, text, len(members))
        for layer, scale in zip(members, () if prior.scales is None else prior.scales, strict=False):
            if clash := self.find_for([variance], layer):
                raise InputError(
                    f"{name}={text} already sets the priors of its variances, so it cannot go with one for {clash}. "
                    f"Give one of them, or {matrix}=LKJ(shape) for the correlations alone."
                )
            self.priors[layer.named(variance)] = f"IG({prior.marginal_shape:.12g},{scale / 2:.12g})"


def complete_priors(
    given: Mapping[str, str],
    family: Family,
    kernel: Kernel,
    loading: Loading,
    variation: Variation,
    variances: Array,
    ranges: tuple[float, float] | None,
    time_ranges: tuple[float, float] | None,
) -> dict[str, str]:
    """A prior for every parameter, by its full name. `ranges` bounds the effective range of a spatial model.

    `variances` holds that of each predictor's least-squares residuals, or NaN if the family is not conjugate.
    """
    chooser = _Chooser(given)
    for k, layer in enumerate(loading.layers):
        spread = loading.mean_square(k) * sum(other.predictor == layer.predictor for other in loading.layers)
        chooser.choose(["sigma2"], family.variance_prior(spread, variances[layer.predictor]), layer)
        shortest, longest = ranges or (0.0, 0.0)
        border = max(longest * _LONG_FROM, (shortest * longest) ** 0.5) if kernel.two_ranges else longest
        for region in kernel.region_labels:
            chooser.choose(["range", "phi"], f"LogU({shortest:.12g},{border:.12g})", layer, region)
        if kernel.two_ranges:
            chooser.choose(["long_range"], f"LogU({border:.12g},{longest:.12g})", layer)
            chooser.choose(["long_ratio"], _LONG_RATIO, layer)
        if kernel.estimates_smoothness:
            chooser.choose(["nu"], _SMOOTHNESS, layer)
        if kernel.anisotropic:
            chooser.choose(["anisotropy"], _ANISOTROPY, layer)
        if time_ranges is not None:
            chooser.choose(["time_range"], "LogU({:.12g},{:.12g})".format(*time_ranges), layer)
        if "interaction" in kernel.time_variables:
            chooser.choose(["interaction"], "U(0,1)", layer)
    if ranges is not None:
        for name, label, default in _variation_defaults(variation, loading, variances, ranges):
            chooser.choose([name], default, Layer(0, None, label, None))
    for members in (loading.layers[group] for group in loading.groups if loading.correlated):
        chooser.covariance("K", members[0].class_label, "sigma2", members)
    outcomes = [Layer(j, None, label, None) for j, label in enumerate(loading.outcome_labels)]
    for name, outcome in itertools.product(family.parameters, outcomes):
        chooser.choose([name], family.parameter_prior(variances[outcome.predictor]), outcome)
    if loading.full_nugget:
        chooser.covariance("Psi", None, "tau2", outcomes)
    for label, coefficient in loading.coefficient_labels:
        names = [indexed("beta", label, coefficient), indexed("beta", coefficient), "beta"]
        chooser.priors[names[0]] = next((given[name] for name in names if name in given), "flat")
        chooser.understood |= dict.fromkeys(names, ())
    for name in sorted(given.keys() - chooser.understood.keys() - {"beta"}):
        if loading.spatial or stem(name) not in PROCESS_PARAMETERS:
            baseline = f" The baseline, {family.arguments['baseline']!r}, has none." if family.classes else ""
            raise InputError(
                f"There is a prior for {name}, but the parameters are {listing(chooser.priors, most=30)}.{baseline}"
            )
    return chooser.priors


def _variation_defaults(
    variation: Variation, loading: Loading, variances: Array, ranges: tuple[float, float]
) -> Iterator[tuple[str, str | None, str]]:
    """Each parameter with its label. Half-normal priors let the entries of A(s) stay put, if the data say so."""
    if variation.steps is not None:
        for name, square in zip(variation.evolution.names, variation.evolution.mean_squares, strict=True):
            yield "drift", name, f"IG(0.5,{variances[0] / 200 / square / variation.steps.count:.12g})"
    if variation.local_covariance:
        yield "local_range", None, f"LogU({ranges[1] * _LONG_FROM:.12g},{ranges[1]:.12g})"
        places = ((j, k) for j in range(len(variances)) for k in range(j + 1))
        for label, (j, k) in zip(loading.entries, places, strict=True):
            yield "local_variance", label, f"Gamma(0.5,{0.5 if j == k else 0.5 / variances[j]:.12g})"
