"""A family's own parameters, such as its dispersion. Each is positive."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    name: str
    # Its default prior, as a user would write it. None is for a variance of noise in the response's own units, whose
    # default and whose start follow the plots.
    prior: str | None
    start: float = 1.0  # of a search for the mode
    limits: tuple[float, float] = (0.0, math.inf)  # at which any prior is ended
    # If there are several of this name: the label of this one, and the name of the dimension along which they lie.
    label: str | None = None
    dimension: str | None = None

    @property
    def is_variance(self) -> bool:
        return self.prior is None

    def default_prior(self, residual_variance: float) -> str:
        """That of a variance has a heavy tail from far below the residual variance, so that it can also be small."""
        return self.prior or f"IG(0.5,{residual_variance / 200:.12g})"

    def starting_value(self, share: float) -> float:
        """Its value if `share` of the variation is spatial. A variance is in units of the residual variance."""
        return 1 - share if self.is_variance else self.start


NUGGET = Parameter("tau2", None)
# Its square root is half-normal with scale 1, so that no dispersion at all stays likely. It starts at a moderate value.
DISPERSION = Parameter("dispersion", "Gamma(0.5,0.5)", start=0.3)
