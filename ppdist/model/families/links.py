"""Link functions, by their inverses and the moments of those."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.distributions.quadrature import bent_moments
from ppdist.core.functions.elementary import apply_normal_cdf
from ppdist.core.jit import Array
from ppdist.model.formula.responses import EXPONENTIAL_RATE, PROBABILITY_MAGNIFICATION, WIDE_MAGNIFICATION, Response
from ppdist.model.formula.transforms import RESPONSES

LARGEST_EXPONENT = 80  # exp of more than this overflows float32, and exp of minus more is subnormal and slow
_LOG = RESPONSES["log"]


@dataclass(frozen=True)
class Link(Response):
    # The rate of the default Gamma(0.5, rate) prior on a process's variance, which is a half-normal prior on its SD.
    # Binary data may not bound that SD at all, and with a flat prior on p coefficients the posterior then grows like
    # its p-th power. Only a tail this light keeps the posterior proper.
    variance_rate: float


def _invert_logit(draws: Array) -> None:
    np.negative(draws, out=draws)
    np.minimum(draws, LARGEST_EXPONENT, out=draws)
    np.exp(draws, out=draws)
    np.add(draws, 1, out=draws)
    np.reciprocal(draws, out=draws)


def _invert_probit(draws: Array) -> None:
    apply_normal_cdf(draws.reshape(-1))


def _probability_link(invert: Callable[[Array], None], width: float, variance_rate: float) -> Link:
    """`width` is that of the inverse's bend, beside the logistic's."""
    moments = functools.partial(bent_moments, invert, width)
    return Link(
        invert,
        moments,
        PROBABILITY_MAGNIFICATION,
        is_exponential=False,
        variance_rate=variance_rate,
        wide_magnification=WIDE_MAGNIFICATION / width,
    )


# The rates give the half-normal the scale 2.2 under the log link and 3.2 under the logit. A probit is about 1.7 times
# narrower than a logit, so its rate is three times higher.
LINKS = {
    "log": Link(
        _LOG.invert,
        _LOG.moments,
        _LOG.magnification,
        is_exponential=True,
        variance_rate=0.1,
        magnification_rate=EXPONENTIAL_RATE,
    ),
    "logit": replace(
        _probability_link(_invert_logit, width=1.0, variance_rate=0.05), magnification_rate=EXPONENTIAL_RATE
    ),
    "probit": _probability_link(_invert_probit, width=0.5, variance_rate=0.15),
}
