"""What a model lets change besides its process's values: the time, the knots' places, or the outcomes' covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ppdist.axes.clock import Clock
from ppdist.axes.steps import Steps
from ppdist.errors import InputError, flag, listing, require_choice, whole_number
from ppdist.model.evolution import Evolution
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.geometry import KNOT_LIMIT
from ppdist.model.loading import Loading, names_of
from ppdist.model.process import Process

_INTENSITIES = ("uniform", "mixture", "log-gaussian")
# Each option, and the one that it goes with.
_NEEDS = {
    "dynamic": "time",
    "time_kernel": "time",
    "time_knots": "time",
    "step": "dynamic",
    "evolving": "dynamic",
    "freeze": "adaptive",
}
OPTIONS = ("time", *_NEEDS, "adaptive", "local_covariance")


@dataclass(frozen=True)
class Adaptive:
    intensity: str
    freeze: bool = False
    area: float = 0.0  # over which the knots move, once the plots are known


@dataclass(frozen=True)
class Variation:
    clock: Clock | None = None
    evolution: Evolution = field(default_factory=Evolution)
    adaptive: Adaptive | None = None
    local_covariance: bool = False

    @classmethod
    def chosen(cls, options: Mapping[str, Any]) -> "Variation":
        """From a user's `OPTIONS`, which it checks."""
        given = {name for name, value in options.items() if value is not None and value is not False}
        for name in (name for name in _NEEDS if name in given and _NEEDS[name] not in given):
            raise InputError(f"{name} goes with {_NEEDS[name]}, which is not given.")
        if len(kinds := [name for name in ("time", "adaptive", "local_covariance") if name in given]) > 1:
            raise InputError(f"A model takes only one of {listing(kinds)}.")
        if "dynamic" in given and (others := given & {"time_kernel", "time_knots"}):
            raise InputError(f"A dynamic model has knot values at every step, and takes no {min(others)}.")
        time, step, intensity, clock, adaptive = options["time"], options["step"], options["adaptive"], None, None
        if time is not None:
            if not isinstance(time, str) or not time:
                raise InputError(f"time must be the name of a column, not {time!r}.")
            clock = Clock(time, flag("dynamic", options["dynamic"]), None if step is None else Steps.chosen(step))
        if options["time_knots"] is not None:
            whole_number("time_knots", options["time_knots"], 1, KNOT_LIMIT)
        if "adaptive" in given:
            intensity = intensity.lower().replace("_", "-") if isinstance(intensity, str) else intensity
            require_choice("intensity of adaptive knots", intensity, _INTENSITIES)
            adaptive = Adaptive(intensity, flag("freeze", options["freeze"]))
        evolution = Evolution(names_of("evolving", options["evolving"]))
        return cls(clock, evolution, adaptive, flag("local_covariance", options["local_covariance"]))

    @property
    def steps(self) -> Steps | None:
        return self.clock.steps if self.clock else None

    @property
    def is_dynamic(self) -> bool:
        return self.clock is not None and self.clock.dynamic

    @property
    def moves_knots(self) -> bool:
        """Whether each draw has its own."""
        return self.adaptive is not None and not self.adaptive.freeze

    @property
    def name(self) -> str | None:
        """For messages."""
        if self.clock is not None:
            return "a dynamic model" if self.is_dynamic else "a space-time model"
        return "adaptive knots" if self.adaptive else "a local covariance" if self.local_covariance else None

    @property
    def needs_mcmc(self) -> bool:
        return self.is_dynamic or self.moves_knots or self.local_covariance

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that it adds, the kernel's aside."""
        if self.local_covariance:
            return "local_range", "local_variance"
        return ("time_range", *["drift"] * bool(self.evolution.names)) if self.is_dynamic else ()

    def check(self, family: Family, process: Process, kernel: Kernel, loading: Loading, outcomes: int) -> None:
        """Refuse what it does not combine with."""
        if self.name is None:
            return
        general, local = self.clock is not None and not self.is_dynamic, self.local_covariance
        processes = ("modified",) if local else ("modified", "plain", *["full"] * general)
        lacks = {
            f"the process {process.name!r}. Choose from {listing(processes)}": process.name not in processes,
            "regions": kernel.region_column is not None,
            "two ranges": kernel.two_ranges and (general or local),
            f"the family {family.name!r}": not (family.is_conjugate or general),
            "several formulas": outcomes > 1 and not (general or local),
            "varying coefficients": bool(loading.varying) and not general,
            "one formula: it ties several outcomes together": local and outcomes == 1,
            "independent outcomes": local and loading.independent,
            "an anisotropic kernel": local and kernel.anisotropic,
            "an estimated smoothness. Fix it with --smoothness": local and kernel.estimates_smoothness,
        }
        space_time_can = process.name in (*processes, "full") and not (kernel.region_column or kernel.two_ranges)
        for what in (what for what, lacking in lacks.items() if lacking):
            advice = " Without --dynamic, time can." * (self.is_dynamic and space_time_can)
            raise InputError(f"{self.name.capitalize()} cannot go with {what}.{advice}")
