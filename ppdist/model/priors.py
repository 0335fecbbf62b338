"""Priors as users write them, such as `IG(2,25)`, and the defaults that the data set."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ppdist.errors import InputError, listing, suggestion


@dataclass(frozen=True)
class ScalarPrior:
    """Density ∝ x^(-shape-1) exp(-rate / x) between two bounds: a form that covers all three families."""

    shape: float
    rate: float
    bounds: tuple[float, float]
    log_normaliser: float

    @property
    def log_bounds(self) -> tuple[float, float]:
        low, high = self.bounds
        return math.log(low) if low else -math.inf, math.log(high)

    def log_density(self, log_value: float) -> float:
        """Of log x, inside the bounds."""
        return self.log_normaliser - self.shape * log_value - self.rate * math.exp(-log_value)


def _inverse_gamma(shape: float, scale: float) -> ScalarPrior:
    if min(shape, scale) <= 0:
        raise ValueError("its shape and scale must be positive")
    return ScalarPrior(shape, scale, (0.0, math.inf), shape * math.log(scale) - math.lgamma(shape))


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


_SCALAR_FAMILIES = {"IG": _inverse_gamma, "U": _uniform, "LogU": _log_uniform}
_SCALAR_NAMES = ("sigma2", "tau2", "phi", "range")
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
    return _parse(name, text, _SCALAR_FAMILIES, "IG(shape,scale), U(low,high) or LogU(low,high)")


def coefficient_prior(name: str, text: str) -> Normal | None:
    """None stands for flat."""
    if text.strip().lower() == "flat":
        return None
    return _parse(name, text, {"N": Normal}, "N(mean,variance) or flat")


def is_coefficient(name: str) -> bool:
    return name == "beta" or (name.startswith("beta[") and name.endswith("]"))


def check_priors(priors: Mapping[str, str]) -> None:
    for name, text in priors.items():
        if not isinstance(text, str):
            raise InputError(f"The prior for {name} must be text, such as 'IG(2,25)', not {text!r}.")
        if is_coefficient(name):
            coefficient_prior(name, text)
        elif name in _SCALAR_NAMES:
            scalar_prior(name, text)
        else:
            known = [*_SCALAR_NAMES, "beta"]
            raise InputError(f"There is no parameter {name!r}. Priors go on {listing(known)}.{suggestion(name, known)}")
    if "phi" in priors and "range" in priors:
        raise InputError("phi and range are one parameter in two forms. Give a prior for only one of them.")


def complete_priors(
    given: Mapping[str, str], coefficients: Sequence[str], variance: float, ranges: tuple[float, float] | None
) -> dict[str, str]:
    """A prior for every parameter, each coefficient by name. The defaults scale with the data's units.

    `variance` is that of the least-squares residuals, and `ranges` bounds the effective range of a spatial model.
    The variances get heavy tails that start far below `variance`, so that neither is pushed up when the other
    holds nearly all of it.
    """
    priors = {}
    if ranges is not None:
        priors["sigma2"] = given.get("sigma2", f"IG(1,{variance / 10:.12g})")
    priors["tau2"] = given.get("tau2", f"IG(0.5,{variance / 200:.12g})")
    if ranges is not None and "phi" in given:
        priors["phi"] = given["phi"]
    elif ranges is not None:
        priors["range"] = given.get("range", f"LogU({ranges[0]:.12g},{ranges[1]:.12g})")
    names = [f"beta[{coefficient}]" for coefficient in coefficients]
    for name in given:
        if name.startswith("beta[") and name not in names:
            raise InputError(f"There is a prior for {name}, but the coefficients are {listing(names)}.")
    return priors | {name: given.get(name, given.get("beta", "flat")) for name in names}
