"""Priors as users write them, such as `IG(2,25)`, and the defaults that the data set."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ppdist.core.matern import SMOOTHEST
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.family import Family, indexed
from ppdist.model.kernels import Kernel


@dataclass(frozen=True)
class ScalarPrior:
    """Density ∝ x^(-shape-1) exp(-rate / x - decay x) between two bounds: a form that covers all four families."""

    shape: float
    rate: float
    bounds: tuple[float, float]
    log_normaliser: float
    decay: float = 0.0

    @property
    def log_bounds(self) -> tuple[float, float]:
        low, high = self.bounds
        return math.log(low) if low else -math.inf, math.log(high)

    def log_density(self, log_value: float) -> float:
        """Of log x, inside the bounds."""
        value = math.exp(log_value)
        return self.log_normaliser - self.shape * log_value - self.rate / value - self.decay * value


def _inverse_gamma(shape: float, scale: float) -> ScalarPrior:
    if min(shape, scale) <= 0:
        raise ValueError("its shape and scale must be positive")
    return ScalarPrior(shape, scale, (0.0, math.inf), shape * math.log(scale) - math.lgamma(shape))


def _gamma(shape: float, rate: float) -> ScalarPrior:
    if min(shape, rate) <= 0:
        raise ValueError("its shape and rate must be positive")
    return ScalarPrior(-shape, 0.0, (0.0, math.inf), shape * math.log(rate) - math.lgamma(shape), rate)


def _uniform(low: float, high: float) -> ScalarPrior:
    if not 0 <= low < high:
        raise ValueError("its bounds must increase and not be negative")
    return ScalarPrior(-1.0, 0.0, (low, high), -math.log(high - low))


def _log_uniform(low: float, high: float) -> ScalarPrior:
    if not 0 < low < high:
        raise ValueError("its bounds must increase and be positive")
    return ScalarPrior(0.0, 0.0, (low, high), -math.log(math.log(high / low)))


@dataclass(frozen=True)
class Normal:
    mean: float
    variance: float

    def __post_init__(self) -> None:
        if self.variance <= 0:
            raise ValueError("its variance must be positive")


_SCALAR_FAMILIES = {"IG": _inverse_gamma, "Gamma": _gamma, "U": _uniform, "LogU": _log_uniform}
PROCESS_PARAMETERS = ("sigma2", "phi", "range", "nu", "anisotropy")
NORMAL_PARAMETERS = ("beta", "anisotropy")
# Half-normal priors on σ, by link. The data of a binary response may not bound σ at all, and with a flat prior on p
# coefficients the posterior then grows like σᵖ: only a tail this light keeps it proper.
_LINKED_VARIANCES = {"logit": "Gamma(0.5,0.05)", "probit": "Gamma(0.5,0.15)", "log": "Gamma(0.5,0.1)"}
# Whatever the prior, σ² ends here. On a link's scale, more would only say that every probability is 0 or 1.
LARGEST_LINKED_VARIANCE = 400.0
_DISPERSION, _SMOOTHNESS, _ANISOTROPY = "Gamma(0.5,0.5)", "U(0,2)", "N(0,0.5)"
_Prior = TypeVar("_Prior")


def _parse(name: str, text: str, families: Mapping[str, Callable[[float, float], _Prior]], forms: str) -> _Prior:
    match = re.fullmatch(r"\s*(\w+)\s*\(([^,]*),([^,]*)\)\s*", text)
    family = {key.lower(): value for key, value in families.items()}.get(match[1].lower()) if match else None
    if match is None or family is None:
        raise InputError(f"The prior {name}={text} is not understood. Write {forms}.")
    try:
        numbers = float(match[2]), float(match[3])
        if not all(map(math.isfinite, numbers)):
            raise ValueError("its numbers must be finite")
        return family(*numbers)
    except ValueError as error:
        raise InputError(f"The prior {name}={text} is not valid: {error}.") from None


def scalar_prior(name: str, text: str) -> ScalarPrior:
    return _parse(name, text, _SCALAR_FAMILIES, "IG(shape,scale), Gamma(shape,rate), U(low,high) or LogU(low,high)")


def linked_variance_prior(name: str, text: str) -> ScalarPrior:
    prior = scalar_prior(name, text)
    if prior.bounds[0] >= LARGEST_LINKED_VARIANCE:
        raise InputError(
            f"The prior {name}={text} is not valid: in this family, sigma2 is at most {LARGEST_LINKED_VARIANCE:g}."
        )
    return replace(prior, bounds=(prior.bounds[0], min(prior.bounds[1], LARGEST_LINKED_VARIANCE)))


def parse_prior(name: str, text: str, family: Family) -> Any:
    variance = scalar_prior if family.gaussian else linked_variance_prior
    parsers = {"beta": coefficient_prior, "anisotropy": anisotropy_prior, "sigma2": variance}
    return parsers.get(stem(name), scalar_prior)(name, text)


def coefficient_prior(name: str, text: str) -> Normal | None:
    """None stands for flat."""
    if text.strip().lower() == "flat":
        return None
    return _parse(name, text, {"N": Normal}, "N(mean,variance) or flat")


def anisotropy_prior(name: str, text: str) -> Normal:
    """Of each of the two numbers that stretch the kernel. It favours no direction only if its mean is zero."""
    prior = _parse(name, text, {"N": Normal}, "N(0,variance)")
    if prior.mean:
        raise InputError(f"The prior {name}={text} is not valid: its mean must be 0.")
    return prior


def stem(name: str) -> str:
    """`sigma2` for `sigma2[oak]`."""
    return name.partition("[")[0] if name.endswith("]") else name


def check_priors(priors: Mapping[str, str], family: Family, kernel: Kernel) -> None:
    lacks = {"nu": not kernel.estimates_smoothness, "anisotropy": not kernel.anisotropic}
    known = [*(name for name in PROCESS_PARAMETERS if not lacks.get(name)), *family.parameters, "beta"]
    for name, text in priors.items():
        if not isinstance(name, str) or stem(name) not in known:
            raise InputError(
                f"There is no parameter {name!r} in this {family.name} model. Priors go on {listing(known)}."
                + suggestion(str(name), known)
            )
        if not isinstance(text, str):
            raise InputError(f"The prior for {name} must be text, such as 'IG(2,25)', not {text!r}.")
        prior = parse_prior(name, text, family)
        if stem(name) == "nu" and prior.bounds[0] >= SMOOTHEST:
            raise InputError(f"The prior {name}={text} is not valid: a smoothness is at most {SMOOTHEST:g}.")
        if stem(name) == "phi" and name.replace("phi", "range", 1) in priors:
            raise InputError("phi and range are one parameter in two forms. Give a prior for only one of them.")


def default_variances(family: Family, residual_variance: float | None) -> dict[str, str]:
    """For a Gaussian response they scale with the variance of the least-squares residuals.

    They have heavy tails that start far below it, so that neither is pushed up when the other holds nearly all of it.
    """
    if residual_variance is None:
        return {"sigma2": _LINKED_VARIANCES[family.link], "dispersion": _DISPERSION}
    return {"sigma2": f"IG(1,{residual_variance / 10:.12g})", "tau2": f"IG(0.5,{residual_variance / 200:.12g})"}


def complete_priors(
    given: Mapping[str, str],
    family: Family,
    kernel: Kernel,
    coefficients: Sequence[str],
    variances: Mapping[str, str],
    ranges: tuple[float, float] | None,
) -> dict[str, str]:
    """A prior for every parameter, by its full name. `ranges` bounds the effective range of a spatial model."""
    priors, understood = {}, set()

    def choose(names: list[str], default: str) -> tuple[str, str]:
        """The first of `names` that is given, with its prior."""
        understood.update(names)
        return next(((name, given[name]) for name in names if name in given), (names[0], default))

    for label in family.predictors if ranges else ():
        priors[indexed("sigma2", label)] = choose([indexed("sigma2", label), "sigma2"], variances["sigma2"])[1]
        for region in kernel.region_labels:
            scopes = [scope for scope in ((label, region), (label,), (region,)) if any(scope)] + [()]
            names = [indexed(form, *scope) for scope in scopes for form in ("range", "phi")]
            name, text = choose(names, "LogU({:.12g},{:.12g})".format(*ranges or ()))
            priors[indexed(stem(name), label, region)] = text
        if kernel.estimates_smoothness:
            priors[indexed("nu", label)] = choose([indexed("nu", label), "nu"], _SMOOTHNESS)[1]
        if kernel.anisotropic:
            priors[indexed("anisotropy", label)] = choose([indexed("anisotropy", label), "anisotropy"], _ANISOTROPY)[1]
    priors |= {name: choose([name], variances[name])[1] for name in family.parameters}
    for label in family.predictors:
        for coefficient in coefficients:
            name = indexed("beta", label, coefficient)
            priors[name] = choose([name, indexed("beta", coefficient), "beta"], "flat")[1]
    for name in given.keys() - understood - {"beta"}:
        if ranges or stem(name) not in PROCESS_PARAMETERS:
            baseline = f" The baseline, {family.baseline!r}, has none." if family.has_classes else ""
            raise InputError(
                f"There is a prior for {name}, but the parameters are {listing(priors, most=30)}.{baseline}"
            )
    return priors
