"""Parsing priors as users write them, such as `IG(2,25)`. Each parser takes the parameter's name for its errors."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ppdist.errors import InputError
from ppdist.model.priors.covariances import CovariancePrior

MATRICES = {"K": "sigma2", "Psi": "tau2"}  # the covariance matrices, with what priors call their diagonals


@dataclass(frozen=True)
class ScalarPrior:
    """The prior of a positive number, with a density ∝ x^(-shape-1) exp(-rate / x - decay x) between two bounds.

    That form covers the inverse gamma, gamma, uniform and log-uniform distributions. A lognormal one has the further
    factor exp(-log_precision log² x / 2).
    """

    shape: float
    rate: float
    bounds: tuple[float, float]
    log_normaliser: float
    decay: float = 0.0
    log_precision: float = 0.0

    @property
    def log_bounds(self) -> tuple[float, float]:
        low, high = self.bounds
        return math.log(low) if low else -math.inf, math.log(high)

    def log_density(self, log_value: float) -> float:
        """The log density of log x, with the Jacobian included. It holds inside the bounds, and does not test them."""
        value = math.exp(log_value)
        linear = self.log_normaliser - self.shape * log_value - self.rate / value - self.decay * value
        return linear - self.log_precision * log_value**2 / 2

    def within(self, least: float, largest: float) -> "ScalarPrior":
        """The same density, ended at these limits. It is not normalised again."""
        low, high = self.bounds
        return replace(self, bounds=(max(low, least), min(high, largest)))


def _inverse_gamma(shape: float, scale: float) -> ScalarPrior:
    if min(shape, scale) <= 0:
        raise ValueError("its shape and scale must be positive")
    log_normaliser = shape * math.log(scale) - math.lgamma(shape)
    return ScalarPrior(shape=shape, rate=scale, bounds=(0.0, math.inf), log_normaliser=log_normaliser)


def _gamma(shape: float, rate: float) -> ScalarPrior:
    if min(shape, rate) <= 0:
        raise ValueError("its shape and rate must be positive")
    log_normaliser = shape * math.log(rate) - math.lgamma(shape)
    return ScalarPrior(shape=-shape, rate=0.0, bounds=(0.0, math.inf), log_normaliser=log_normaliser, decay=rate)


def _uniform(low: float, high: float) -> ScalarPrior:
    if not 0 <= low < high:
        raise ValueError("its bounds must increase and not be negative")
    return ScalarPrior(shape=-1.0, rate=0.0, bounds=(low, high), log_normaliser=-math.log(high - low))


def _log_uniform(low: float, high: float) -> ScalarPrior:
    if not 0 < low < high:
        raise ValueError("its bounds must increase and be positive")
    return ScalarPrior(shape=0.0, rate=0.0, bounds=(low, high), log_normaliser=-math.log(math.log(high / low)))


def _lognormal(mean: float, variance: float) -> ScalarPrior:
    if variance <= 0:
        raise ValueError("its variance must be positive")
    log_normaliser = -(math.log(2 * math.pi * variance) + mean**2 / variance) / 2
    return ScalarPrior(-mean / variance, 0.0, (0.0, math.inf), log_normaliser, log_precision=1 / variance)


@dataclass(frozen=True)
class Normal:
    mean: float
    variance: float

    def __post_init__(self) -> None:
        if self.variance <= 0:
            raise ValueError("its variance must be positive")


_SCALAR_FAMILIES = {"IG": _inverse_gamma, "Gamma": _gamma, "U": _uniform, "LogU": _log_uniform, "LogN": _lognormal}
_Prior = TypeVar("_Prior")


def _parse(name: str, text: str, families: Mapping[str, Callable[[float, float], _Prior]], forms: str) -> _Prior:
    """Parse a distribution with two arguments, whose name may be in any case. `forms` tells a user what is allowed."""
    match = re.fullmatch(r"\s*(\w+)\s*\(([^,]*),([^,]*)\)\s*", text)
    by_lower_case = {key.lower(): family for key, family in families.items()}
    if match is None or match[1].lower() not in by_lower_case:
        raise InputError(f"The prior {name}={text} is not understood. Write {forms}.")
    try:
        numbers = float(match[2]), float(match[3])
        if not all(map(math.isfinite, numbers)):
            raise ValueError("its numbers must be finite")
        return by_lower_case[match[1].lower()](*numbers)
    except ValueError as error:
        raise InputError(f"The prior {name}={text} is not valid: {error}.") from None


def scalar_prior(name: str, text: str) -> ScalarPrior:
    forms = "IG(shape,scale), Gamma(shape,rate), U(low,high), LogU(low,high) or LogN(mean,variance)"
    return _parse(name, text, _SCALAR_FAMILIES, forms)


def covariance_prior(name: str, text: str, size: int | None = None) -> CovariancePrior:
    """Parse the prior of a covariance matrix with `size` rows. Without a size, only the prior's form is checked."""
    match = re.fullmatch(r"\s*(LKJ|IW)\s*\((.*)\)\s*", text, re.IGNORECASE)
    if match is None or ("," in match[2]) != (match[1].upper() == "IW"):
        raise InputError(f"The prior {name}={text} is not understood. Write IW(df,scale) or LKJ(shape).")
    try:
        numbers = [float(number) for number in match[2].split(",")]
        if not all(0 < number < math.inf for number in numbers):
            raise ValueError("its numbers must be positive and finite")
        if len(numbers) == 1:
            return CovariancePrior.lkj(size or 1, shape=numbers[0])
        freedom, *scales = numbers
        return _inverse_wishart(size or len(scales), freedom, scales)
    except ValueError as error:
        raise InputError(f"The prior {name}={text} is not valid: {error}.") from None


def _inverse_wishart(size: int, freedom: float, scales: list[float]) -> CovariancePrior:
    if len(scales) not in (1, size):
        raise ValueError(f"the matrix has {size} rows, so it takes one scale for all, or one for each")
    if freedom <= size - 1:
        raise ValueError(f"the matrix has {size} rows, so its degrees of freedom must be above {size - 1}")
    return CovariancePrior.inverse_wishart(size, freedom, np.array(scales))


def parse_prior(name: str, text: str) -> Any:
    """Parse the prior of any parameter, in the forms that suit its name."""
    parsers: dict[str, Callable[[str, str], Any]] = {
        "beta": coefficient_prior,
        "anisotropy": anisotropy_prior,
        "K": covariance_prior,
        "Psi": covariance_prior,
    }
    return parsers.get(stem(name), scalar_prior)(name, text)


def coefficient_prior(name: str, text: str) -> Normal | None:
    """Parse the prior of an entry of β. None stands for a flat one."""
    if text.strip().lower() == "flat":
        return None
    return _parse(name, text, {"N": Normal}, "N(mean,variance) or flat")


def anisotropy_prior(name: str, text: str) -> Normal:
    """Parse the prior of both numbers that stretch a kernel. Its mean must be zero, so as to favour no direction."""
    prior = _parse(name, text, {"N": Normal}, "N(0,variance)")
    if prior.mean:
        raise InputError(f"The prior {name}={text} is not valid: its mean must be 0.")
    return prior


def stem(name: str) -> str:
    """A parameter's name without its labels: `sigma2` for `sigma2[oak]`."""
    return name.partition("[")[0] if name.endswith("]") else name
