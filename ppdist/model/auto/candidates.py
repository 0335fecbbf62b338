"""One way of settling all that a user has left open in a `Model`, and the alternatives at each step of the search."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ppdist.errors import InputError, quietly
from ppdist.model.auto.responses import STAND_INS, Response
from ppdist.model.auto.terms import OpenSide, Shape
from ppdist.model.formula.aliases import quoted
from ppdist.model.formula.parsing import Formula, parse_formula
from ppdist.model.parts import assemble, formula_texts
from ppdist.model.spec import Model
from ppdist.unset import is_set

# These counts are round numbers. With time, a count is of places, each of which has a knot at several times.
_KNOTS = (64, 144, 300)
_KNOTS_WITH_TIME = (25, 64)
_KNOTS_OF_NEAREST = 36  # it does about as well with these as with four times more
_PLACES_FOR_TWO_RANGES = 1000
_MOST_CURVES = 4
_PLACES_PER_COVARIATE = 20  # below which plain slopes, and curves for a picked few, would win only by chance
_KNOTS_OF_GP_FOR_CLASSES = 40  # since each class has its own values at them
_SHARE_IN_A_FOLD = 0.6  # of the places, which a fold's fit is sure enough to keep
_KERNEL_OPTIONS = ("kernel", "smoothness", "anisotropic", "two_ranges", "regions")
_KERNELS: dict[str, dict[str, Any]] = {
    "matern": {"kernel": "matern", "smoothness": 1.5},
    "anisotropic": {"anisotropic": True},
    "two ranges": {"two_ranges": True},
}


@dataclass(frozen=True)
class Candidate:
    responses: tuple[Response, ...]  # one for each outcome
    shape: Shape = field(default_factory=Shape)
    process: Mapping[str, Any] = field(default_factory=dict)  # options of `Model`
    kernels: tuple[str, ...] = ()  # keys of `_KERNELS`

    @property
    def labels(self) -> dict[str, str]:
        """What it has chosen at each step, in words."""
        knots = self.process.get("knots")
        process = [self.process.get("process"), knots and f"{knots} knots", *self.kernels]
        return {
            "response": "; ".join(response.label for response in self.responses),
            "process": ", ".join(filter(None, process)) or "as given",
            "terms": self.shape.label,
            "kernel": ", ".join(self.kernels) or "as it is",
        }


@dataclass(frozen=True)
class OpenModel:
    """A user's model with `auto`. Each method for a step gives its valid candidates, from the simplest on."""

    given: Model
    places: int = 0  # the number of distinct places among the plots
    confidential: bool = False  # the store may then hold neither the plots nor the knots of gp(), which can be plots

    @functools.cached_property
    def formulas(self) -> list[Formula]:
        return [parse_formula(text) for text in formula_texts(self.given)]

    @functools.cached_property
    def _sides(self) -> list[OpenSide]:
        mentions = " ".join(map(str, [self.given.varying, self.given.evolving, *self.given.priors]))
        named = [name for formula in self.formulas for name in formula.covariates if _is_in(name, mentions)]
        return [OpenSide.of(formula.right_side, named) for formula in self.formulas]

    @property
    def open_covariates(self) -> list[str]:
        return list(dict.fromkeys(name for side in self._sides for name in side.open))

    def options(self, candidate: Candidate) -> dict[str, Any]:
        """The arguments of `Model` that a candidate sets. With the user's own, they make its whole model."""
        formulas = []
        for formula, side, response in zip(self.formulas, self._sides, candidate.responses, strict=True):
            is_open = formula.transform == "identity"
            left = response.left_side.format(quoted(formula.outcome)) if is_open else formula.left_side
            formulas.append(f"{left} ~ {side.shaped(candidate.shape)}")
        families = [response.family for response in candidate.responses]
        options = {"family": families if len(set(families)) > 1 else families[0], **candidate.process}
        for name in ("zeros", "scale", "separate"):
            options[name] = next(filter(None, (getattr(response, name) for response in candidate.responses)), None)
        for kernel in candidate.kernels:
            options |= _KERNELS[kernel]
        left_open = {name: value for name, value in options.items() if value and not is_set(getattr(self.given, name))}
        return {"formula": formulas if len(formulas) > 1 else formulas[0], **left_open}

    def model(self, candidate: Candidate) -> Model:
        with quietly():
            return replace(self.given, auto=False, **self.options(candidate))

    def valid(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Those that go with the user's options, and of any that make the same model the first."""
        by_options: dict[str, Candidate] = {}
        for candidate in candidates:
            try:
                self.model(candidate)
            except InputError:
                continue
            by_options.setdefault(repr(self.options(candidate)), candidate)
        return list(by_options.values())

    def stand_in(self) -> Candidate:
        """A candidate that is valid whatever the plots. If there is none, this raises the error of the plainest."""
        candidates = [Candidate((response,) * len(self.formulas)) for response in STAND_INS]
        found = next(iter(self.valid(candidates)), candidates[0])
        self.model(found)
        return found

    # The steps.

    def by_response(self, suitable: Sequence[Sequence[Response]]) -> list[Candidate]:
        """`suitable` lists those of each outcome. Several outcomes go through their lists together."""
        longest = max(map(len, suitable))
        rows = [tuple(own[min(k, len(own) - 1)] for own in suitable) for k in range(longest)]
        rows = [each.responses for each in self.valid(map(Candidate, rows))] or [self.stand_in().responses]
        starts = [Candidate(responses, self._richest(responses)) for responses in rows]
        return [next(iter(self.valid([replace(each, process=self._processes()[1])])), each) for each in starts]

    def by_process(self, best: Candidate) -> list[Candidate]:
        none, *spatial = self._processes()
        candidates = self.valid(replace(best, process=process) for process in spatial)
        if self.places >= _PLACES_FOR_TWO_RANGES:
            # Dense plots pull a lone range down, so that `nearest` could lose across the gaps by that alone.
            candidates = self.valid([*candidates, replace(best, process=spatial[-1], kernels=("two ranges",))])
        candidates = [each for each in candidates if is_set(self.given.process) or self._is_quick(each)]
        implies_process = any(is_set(getattr(self.given, name)) for name in ("knots", "process", *_KERNEL_OPTIONS))
        return ([] if implies_process else self.valid([replace(best, process=none)])) + candidates

    def by_terms(self, best: Candidate, curved: Sequence[str]) -> list[Candidate]:
        """`curved` are the covariates that could have a curve, from the most relevant on."""
        shapes = [Shape(ridge=True), best.shape]
        if self.places >= _PLACES_PER_COVARIATE * len(self.open_covariates):
            curves = tuple(name for name in curved if name in self.open_covariates)[:_MOST_CURVES]
            shapes = [Shape(), Shape(ridge=True), Shape(ridge=True, curves=curves), best.shape]
            if best.shape.gp and len(self.open_covariates) > 1:
                shapes.append(replace(best.shape, curves=curves[: _MOST_CURVES // 2]))
        return self.valid(replace(best, shape=shape) for shape in shapes)

    def by_kernel(self, best: Candidate) -> list[Candidate]:
        """The best so far, and that with each further feature of the kernel. A kernel that is given gets none."""
        if (best.process.get("process") or self.given.process) == "none":
            return [best]
        names = [] if is_set(self.given.kernel) else _KERNELS
        further = (tuple(each for each in names if each in (*best.kernels, name)) for name in names)
        return self.valid([best, *(replace(best, kernels=kernels) for kernels in further)])

    def _is_quick(self, candidate: Candidate) -> bool:
        """A process that is drawn at every site is, unless there are several."""
        parts = assemble(self.model(candidate))
        has_one = len(parts.formulas) == 1 and not parts.loading.varying and parts.family.name != "multinomial"
        return has_one or parts.family.is_conjugate or not parts.process.is_local

    def _richest(self, responses: Sequence[Response]) -> Shape:
        knots = _KNOTS_OF_GP_FOR_CLASSES if responses[0].family == "multinomial" else None
        return Shape(ridge=True, gp=not self.confidential, gp_knots=knots)

    def _processes(self) -> list[dict[str, Any]]:
        """No process, and then the spatial ones. More knots than a fold could place are left to the default."""

        def with_knots(process: str, count: int) -> dict[str, Any]:
            process = self.given.process if is_set(self.given.process) else process
            takes_count = process not in ("none", "full") and count <= _SHARE_IN_A_FOLD * self.places
            return {"process": process, "knots": count if takes_count else None}

        counts = _KNOTS_WITH_TIME if self.given.time else _KNOTS
        on_knots = [with_knots("modified", count) for count in counts]
        from_plots = [] if self.confidential else [with_knots("nearest", _KNOTS_OF_NEAREST)]
        return [{"process": "none"}, *on_knots, *from_plots]


def settled(model: Model) -> Model:
    """The model itself, or with `auto` a plain one that it could become. That has all its columns and options."""
    if not model.auto:
        return model
    open_model = OpenModel(model)
    return open_model.model(open_model.stand_in())


def check_open_model(model: Model) -> None:
    """Refuse a model with `auto` that no choice could make valid, or whose candidates could not be tried quickly."""
    variation = assemble(settled(model)).variation
    if variation.needs_mcmc or variation.adaptive:
        raise InputError(
            f"`auto=True` does not go with {variation.name}, whose fits are too slow to compare many. Let it choose "
            "without that, and then add it to the options that it prints."
        )


def _is_in(name: str, text: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text))
