"""A model for each sampler and for each way that it is tuned, with proper priors that the data do not set."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.calibration import generating as of

_COMMON = {"beta": "N(0,0.5)", "phi": "U(0.002,0.01)"}
_LINKED = _COMMON | {"sigma2": "IG(4,3)"}
_GAUSSIAN = _LINKED | {"tau2": "IG(3,1)"}
_JOINT = _COMMON | {"K": "IW(6,3)", "tau2": "IG(3,1)"}
_TIMED = _GAUSSIAN | {"time_range": "LogU(1,30)"}
_TWO = ["a ~ c", "b ~ c"]


@dataclass(frozen=True)
class Case:
    generate: Callable
    options: dict
    method: str = "mcmc"
    draws: int = 300


def _case(generate, priors, formula="a ~ c", *, method="mcmc", draws=300, **options):
    return Case(generate, {"formula": formula, "priors": priors, **options}, method, draws)


# With every plot a neighbour, the nearest process is the parent one, which can be simulated.
CASES = {
    "modified": _case(of.gaussian, _GAUSSIAN),
    "plain": _case(of.gaussian, _GAUSSIAN, process="plain"),
    "full": _case(of.gaussian, _GAUSSIAN, process="full"),
    "tapered": _case(of.gaussian, _GAUSSIAN, process="tapered", taper=300, neighbours=of.PLOTS),
    "nearest": _case(of.gaussian, _GAUSSIAN, process="nearest", neighbours=of.PLOTS),
    "anisotropic-matern": _case(
        of.gaussian, _GAUSSIAN | {"nu": "U(0.3,2)", "anisotropy": "N(0,0.5)"}, kernel="matern", anisotropic=True
    ),
    "varying": _case(of.varying, _JOINT, varying="Intercept,c"),
    "two-outcomes": _case(of.outcomes, _JOINT, _TWO),
    "three-outcomes": _case(of.outcomes, _COMMON | {"K": "IW(7,3)", "Psi": "IW(7,2)"}, [*_TWO, "d ~ c"]),
    "logit": _case(of.counted, _LINKED, family="binomial"),
    "probit": _case(of.counted, _LINKED, family="binomial", link="probit", trials=4),
    "poisson": _case(of.counted, _LINKED, family="poisson"),
    "negative-binomial": _case(of.counted, _LINKED | {"dispersion": "Gamma(3,6)"}, family="negative_binomial"),
    "multinomial": _case(of.classes, _LINKED, family="multinomial", baseline=0),
    "two-counts": _case(of.outcomes, _COMMON | {"K": "IW(8,3)"}, _TWO, family="poisson", process="plain"),
    "nearest-logit": _case(of.counted, _LINKED, family="binomial", trials=4, process="nearest", neighbours=of.PLOTS),
    "space-time": _case(of.space_time, _TIMED | {"interaction": "U(0,1)"}, time="t", time_kernel="gneiting"),
    "dynamic": _case(of.dynamic, _TIMED | {"drift": "IG(3,1)"}, time="t", dynamic=True, evolving="Intercept"),
    "adaptive": _case(of.gaussian, _GAUSSIAN, adaptive="uniform"),
    "local-covariance": _case(
        of.outcomes,
        _JOINT | {"local_range": "LogU(300,2000)", "local_variance": "Gamma(2,8)"},
        _TWO,
        local_covariance=True,
    ),
    "laplace-gaussian": _case(of.gaussian, _GAUSSIAN, method="laplace"),
    "laplace-logit": _case(of.counted, _LINKED, family="binomial", method="laplace"),
    "laplace-two-outcomes": _case(of.outcomes, _JOINT, _TWO, method="laplace"),
}
