"""Priors as users write them, such as `IG(2,25)`."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ppdist.errors import InputError
from ppdist.model.priors.covariances import CovariancePrior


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


def covariance_prior(name: str, text: str, size: int | None = None) -> CovariancePrior:
    """Without a `size`, only its form is checked."""
    match = re.fullmatch(r"\s*(LKJ|IW)\s*\((.*)\)\s*", text, re.IGNORECASE)
    if match is None or ("," in match[2]) != (match[1].upper() == "IW"):
        raise InputError(f"The prior {name}={text} is not understood. Write IW(df,scale) or LKJ(shape).")
    try:
        first, *scales = numbers = [float(number) for number in match[2].split(",")]
        if not all(0 < number < math.inf for number in numbers):
            raise ValueError("its numbers must be positive and finite")
        size = size or max(len(scales), 1)
        if not scales:
            return CovariancePrior.lkj(size, first)
        if len(scales) not in (1, size):
            raise ValueError(f"the matrix has {size} rows, so it takes one scale for all, or one for each")
        if first <= size - 1:
            raise ValueError(f"the matrix has {size} rows, so its degrees of freedom must be above {size - 1}")
    except ValueError as error:
        raise InputError(f"The prior {name}={text} is not valid: {error}.") from None
    return CovariancePrior.inverse_wishart(size, first, np.array(scales))


def parse_prior(name: str, text: str) -> Any:
    parsers = {
        "beta": coefficient_prior,
        "anisotropy": anisotropy_prior,
        "K": covariance_prior,
        "Psi": covariance_prior,
    }
    return parsers.get(stem(name), scalar_prior)(name, text)  # type: ignore[operator]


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
