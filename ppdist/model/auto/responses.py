"""The ways of modelling a response that suit its values. Each list has the simplest, and cheapest to map, first."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array

# These are round numbers.
_FEWEST_IN_A_PART = 10  # plots at zero, and above it, that two parts need
_MANY_ZEROS = 0.1  # the share from which a transform alone cannot serve
_LARGEST_TYPICAL_COUNT = 10  # whole numbers with a higher median are as likely to be rounded measurements
_MOST_JOINT_CLASSES = 3  # more get separate logits, whose cost grows only in proportion
_SCALES = (1.0, 100.0)  # of shares
_REACH = 0.7  # the part of such a scale that the highest value must reach to suggest it


@dataclass(frozen=True)
class Response:
    family: str = "gaussian"
    left_side: str = "{}"  # with braces in place of the column
    zeros: bool = False
    scale: float | None = None
    separate: bool = False

    @property
    def label(self) -> str:
        name = self.left_side.format("y") if self.family == "gaussian" else self.family
        return name + " with zeros" * self.zeros + ", separate logits" * self.separate


_ROOTS = ("sqrt({})", "power({}, 0.25)")
_CUT_AT_ZERO = "power({}, 1)"
# One of these suits whatever options imply a family, as trials or an exposure do.
STAND_INS = (
    Response(),
    Response(left_side=_ROOTS[0]),
    *map(Response, ("poisson", "negative_binomial", "binomial", "beta", "multinomial", "ordinal", "student_t")),
)


def for_classes(count: int, *, are_ordered: bool) -> list[Response]:
    unordered = Response("multinomial", separate=count > _MOST_JOINT_CLASSES)
    return (
        [Response("ordinal"), unordered]
        if are_ordered
        else [unordered, Response("multinomial")][: 1 + unordered.separate]
    )


def for_numbers(values: Array, *, has_exposure: bool) -> list[Response]:
    """Those for an outcome with these values at the plots, if nothing is said of its family."""
    if values.min() < 0:
        return [Response(), Response("student_t")]
    if np.isin(values, (0, 1)).all() and not has_exposure:
        return [Response("binomial")]
    if not (values % 1).any() and (has_exposure or np.median(values[values > 0]) <= _LARGEST_TYPICAL_COUNT):
        return [each for family in ("poisson", "negative_binomial") for each in in_family(family, values)]
    others = in_family("gamma", values)[-1:] if values.all() or _has_two_parts(values) else []
    others += [] if values.all() else [Response("tweedie")]
    others += [Response("beta", scale=scale) for scale in _SCALES if _REACH * scale <= values.max() <= scale]
    return in_family("gaussian", values) + others


def in_family(family: str, values: Array) -> list[Response]:
    """Those of one family."""
    if family != "gaussian":
        return [Response(family), Response(family, zeros=True)][: 1 + _has_two_parts(values)]
    if values.min() < 0:
        return [Response()]
    is_zero = values == 0
    sides = ["{}"]
    if is_zero.mean() < _MANY_ZEROS or not _has_two_parts(values):
        sides += [_CUT_AT_ZERO, *_ROOTS] + ["log({})"] * (not is_zero.any())
    sides_above_zero = [_CUT_AT_ZERO, *_ROOTS, "log({})"] if _has_two_parts(values) else []
    return [Response(left_side=side) for side in sides] + [
        Response("gaussian", side, True) for side in sides_above_zero
    ]


def _has_two_parts(values: Array) -> bool:
    return bool(values.min() == 0 and min((values == 0).sum(), (values > 0).sum()) >= _FEWEST_IN_A_PART)
