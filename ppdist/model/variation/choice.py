"""From a user's options to the kind of variation that they ask for."""

from collections.abc import Mapping
from typing import Any

from ppdist.axes.clock import Clock
from ppdist.axes.steps import Steps
from ppdist.errors import InputError, flag, whole_number
from ppdist.model.coefficient_names import names_of
from ppdist.model.knots.geometry import KNOT_LIMIT
from ppdist.model.variation.adaptive_knots import AdaptiveKnots
from ppdist.model.variation.base import Variation
from ppdist.model.variation.dynamic import Dynamic
from ppdist.model.variation.evolution import Evolution
from ppdist.model.variation.factors import FACTOR_LIMIT, Factors
from ppdist.model.variation.local_covariance import LocalCovariance
from ppdist.model.variation.space_time import SpaceTime

# Each option that refines another, with that other.
_NEEDS = {
    "dynamic": "time",
    "time_kernel": "time",
    "time_knots": "time",
    "step": "dynamic",
    "evolving": "dynamic",
    "freeze": "adaptive",
}
OPTIONS = ("time", *_NEEDS, "adaptive", "local_covariance", "factors")


def choose_variation(options: Mapping[str, Any]) -> Variation:
    """Check the values of all `OPTIONS`, and make the variation. An option that was not given is None or False."""
    given = {name for name, value in options.items() if value is not None and value is not False}
    _refuse_mismatched(given)
    clock = _clock(options)
    if options["time_knots"] is not None:
        whole_number("time_knots", options["time_knots"], 1, KNOT_LIMIT)
    adaptive = AdaptiveKnots.from_options(options["adaptive"], options["freeze"]) if "adaptive" in given else None
    evolution = Evolution(names_of("evolving", options["evolving"]))
    local_covariance = flag("local_covariance", options["local_covariance"])
    if clock is not None:
        return Dynamic(clock, evolution) if clock.dynamic else SpaceTime(clock)
    if adaptive is not None:
        return adaptive
    if "factors" in given:
        return Factors(whole_number("factors", options["factors"], 1, FACTOR_LIMIT))
    return LocalCovariance() if local_covariance else Variation()


def _refuse_mismatched(given: set[str]) -> None:
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise InputError(f"`{name}=` goes with `{needed}=`, which is not given.")
    kinds = [name for name in ("time", "adaptive", "local_covariance", "factors") if name in given]
    if len(kinds) > 1:
        mentions = " and ".join(f"`{name}=`" for name in kinds)
        raise InputError(f"A model takes only one of {mentions}.")
    continuous = given & {"time_kernel", "time_knots"}
    if "dynamic" in given and continuous:
        raise InputError(f"A dynamic model has knot values at every step, and takes no `{min(continuous)}=`.")


def _clock(options: Mapping[str, Any]) -> Clock | None:
    column = options["time"]
    if column is None:
        return None
    if not isinstance(column, str) or not column:
        raise InputError(f"`time=` must be the name of a column, not {column!r}.")
    dynamic = flag("dynamic", options["dynamic"])
    steps = None if options["step"] is None else Steps.chosen(options["step"])
    return Clock(column, dynamic, steps)
