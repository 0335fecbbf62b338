"""A model for each sampler and for each way that it is tuned, with proper priors that the data do not set."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.calibration import generating as of

_COMMON = {"beta": "N(0,0.5)", "phi": "U(0.002,0.01)"}
_LINKED = _COMMON | {"sigma2": "IG(4,3)"}
_GAUSSIAN = _LINKED | {"tau2": "IG(3,1)"}
_JOINT = _COMMON | {"K": "IW(6,3)", "tau2": "IG(3,1)"}
_TIMED = _GAUSSIAN | {"time_range": "LogU(1,30)"}
_DISPERSED = _LINKED | {"dispersion": "Gamma(3,6)"}
_TWEEDIE = _DISPERSED | {"power": "U(1.2,1.8)"}
_BETA = _LINKED | {"dispersion": "Gamma(4,30)", "zero_odds": "LogU(0.03,0.3)", "full_odds": "LogU(0.03,0.3)"}
_STUDENT = _LINKED | {"scale2": "IG(3,1)", "freedom": "LogU(3,20)"}
_ORDINAL = _LINKED | {"width": "Gamma(6,6)"}
_PRESENCE = {f"presence_{name}": prior for name, prior in _LINKED.items()}
_GROUPED = {"group_variance": "IG(4,2)"}
_CHANGING = {"noise_ratio": "LogN(0,0.25)"}
_CROSSED = "a ~ c + (1 + c | g) + (1 | h)"
_PENALISED = {"term_variance": "IG(4,2)"}
_TERMS = "a ~ c + s(w) + ridge(e, w)"
_NEAREST = {"process": "nearest", "neighbours": of.PLOTS}
_TWO = ["a ~ c", "b ~ c"]


@dataclass(frozen=True)
class Case:
    generate: Callable
    options: dict
    method: str = "mcmc"
    draws: int = 300

    @property
    def classes(self):
        """How many classes the response must have, if it has any."""
        return 4 if self.options.get("family") == "ordinal" else 3


def _case(generate, priors, formula="a ~ c", *, method="mcmc", draws=300, **options):
    return Case(generate, {"formula": formula, "priors": priors, **options}, method, draws)


# With every plot a neighbour, the nearest process is the parent one, which can be simulated.
CASES = {
    "modified": _case(of.gaussian, _GAUSSIAN),
    "plain": _case(of.gaussian, _GAUSSIAN, process="plain"),
    "full": _case(of.gaussian, _GAUSSIAN, process="full"),
    "tapered": _case(of.gaussian, _GAUSSIAN, process="tapered", taper=300, neighbours=of.PLOTS),
    "nearest": _case(of.gaussian, _GAUSSIAN, **_NEAREST),
    "anisotropic-matern": _case(
        of.gaussian, _GAUSSIAN | {"nu": "U(0.3,2)", "anisotropy": "N(0,0.5)"}, kernel="matern", anisotropic=True
    ),
    "varying": _case(of.varying, _JOINT, varying="Intercept,c"),
    "two-outcomes": _case(of.outcomes, _JOINT, _TWO),
    "three-outcomes": _case(of.outcomes, _COMMON | {"K": "IW(7,3)", "Psi": "IW(7,2)"}, [*_TWO, "d ~ c"]),
    "three-nuggets": _case(of.outcomes, _JOINT | {"K": "IW(7,3)"}, [*_TWO, "d ~ c"]),
    "logit": _case(of.linked, _LINKED, family="binomial"),
    "probit": _case(of.linked, _LINKED, family="binomial", link="probit", trials=4),
    "poisson": _case(of.linked, _LINKED, family="poisson"),
    "negative-binomial": _case(of.linked, _DISPERSED, family="negative_binomial"),
    "multinomial": _case(of.classes, _LINKED, family="multinomial", baseline=0),
    "two-counts": _case(of.outcomes, _COMMON | {"K": "IW(8,3)"}, _TWO, family="poisson", process="plain"),
    "nearest-logit": _case(of.linked, _LINKED, family="binomial", trials=4, **_NEAREST),
    "nearest-classes": _case(of.classes, _LINKED, family="multinomial", baseline=0, **_NEAREST),
    "space-time": _case(of.space_time, _TIMED | {"interaction": "U(0,1)"}, time="t", time_kernel="gneiting"),
    "dynamic": _case(of.dynamic, _TIMED | {"drift": "IG(3,1)"}, time="t", dynamic=True, evolving="Intercept"),
    "nearest-space-time": _case(
        of.space_time, _TIMED | {"interaction": "U(0,1)"}, time="t", time_kernel="gneiting", **_NEAREST
    ),
    "nearest-dynamic": _case(
        of.dynamic, _TIMED | {"drift": "IG(3,1)"}, time="t", dynamic=True, evolving="Intercept", **_NEAREST
    ),
    "adaptive": _case(of.gaussian, _GAUSSIAN, adaptive="uniform"),
    "local-covariance": _case(
        of.outcomes,
        _JOINT | {"local_range": "LogU(300,2000)", "local_variance": "Gamma(2,8)"},
        _TWO,
        local_covariance=True,
    ),
    "factors": _case(of.factors, _LINKED, [*_TWO, "d ~ c"], family="poisson", factors=2),
    "tweedie": _case(of.linked, _TWEEDIE, family="tweedie"),
    "beta": _case(of.linked, _BETA, family="beta"),
    "student-t": _case(of.linked, _STUDENT, family="student_t"),
    "nearest-student-t": _case(of.linked, _STUDENT, family="student_t", **_NEAREST),
    "ordinal": _case(of.linked, _ORDINAL, family="ordinal"),
    "two-families": _case(of.outcomes, _JOINT, _TWO, family=["gaussian", "poisson"], process="plain"),
    "zeros-log": _case(of.two_parts, _GAUSSIAN | _PRESENCE, "log(a) ~ c", zeros=True),
    "zeros-poisson": _case(of.two_parts, _LINKED | _PRESENCE, family="poisson", zeros=True),
    "zeros-negative-binomial": _case(of.two_parts, _DISPERSED | _PRESENCE, family="negative_binomial", zeros=True),
    "groups": _case(of.gaussian, _GAUSSIAN | _GROUPED, _CROSSED),
    "nearest-groups": _case(of.gaussian, _GAUSSIAN | _GROUPED, "a ~ c + (1 | g)", **_NEAREST),
    "multinomial-groups": _case(of.classes, _LINKED | _GROUPED, "a ~ c + (1 | g)", family="multinomial", baseline=0),
    "unequal-noise": _case(of.gaussian, _GAUSSIAN | _CHANGING, weights="w", error_sd="e", noise="~ c"),
    "unequal-gamma": _case(of.linked, _DISPERSED | _CHANGING, family="gamma", weights="w", noise="~ c"),
    "terms": _case(of.gaussian, _GAUSSIAN | _PENALISED, _TERMS),
    "poisson-terms": _case(of.linked, _LINKED | _PENALISED, _TERMS, family="poisson"),
    "laplace-terms": _case(of.gaussian, _GAUSSIAN | _PENALISED, _TERMS, method="laplace"),
    "laplace-logit-terms": _case(of.linked, _LINKED | _PENALISED, _TERMS, family="binomial", method="laplace"),
    "laplace-gaussian": _case(of.gaussian, _GAUSSIAN, method="laplace"),
    "laplace-logit": _case(of.linked, _LINKED, family="binomial", method="laplace"),
    "laplace-two-outcomes": _case(of.outcomes, _JOINT, _TWO, method="laplace"),
    "laplace-tweedie": _case(of.linked, _TWEEDIE, family="tweedie", method="laplace"),
    "laplace-beta": _case(of.linked, _BETA, family="beta", method="laplace"),
    "laplace-student-t": _case(of.linked, _STUDENT, family="student_t", method="laplace"),
    "laplace-ordinal": _case(of.linked, _ORDINAL, family="ordinal", method="laplace"),
    "laplace-zeros-gamma": _case(of.two_parts, _DISPERSED | _PRESENCE, family="gamma", zeros=True, method="laplace"),
    "laplace-groups": _case(of.gaussian, _GAUSSIAN | _GROUPED, _CROSSED, method="laplace"),
    "laplace-unequal-noise": _case(
        of.gaussian, _GAUSSIAN | _CHANGING, weights="w", error_sd="e", noise="~ c", method="laplace"
    ),
}
