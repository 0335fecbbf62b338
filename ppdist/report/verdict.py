"""The checks with which a report opens, and the verdict that follows from them."""

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppdist.assess.scoreboard import MODEL, Validation
from ppdist.errors import listing
from ppdist.inference import diagnostics
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.summing import cautions
from ppdist.report.numbers import number_text
from ppdist.report.totals import Totals

# What a failed check rules out, in the order in which the verdict names them.
TOTALS = "the totals"
MAP = "the map"
INTERVALS = "the map's intervals"

# These are round numbers. Each of the first two is well beyond the limit at which a fit itself gives a warning.
_RHAT_LIMIT = 1.05
_LAPLACE_LIMIT = 0.5
_LEAST_COVERAGE = 0.93
_BIAS_SHARE = 0.1
_CLEAR = 3.0  # standard errors, beyond which a difference is not chance even among a few checks


class Result(enum.Enum):
    PASSED = "passed"
    CAUTION = "caution"
    FAILED = "failed"
    UNCHECKED = "not checked"


@dataclass(frozen=True)
class Check:
    claim: str  # what must hold, with its limit
    result: Result
    finding: str
    spoils: tuple[str, ...] = ()  # if it fails


@dataclass(frozen=True)
class Verdict:
    checks: Sequence[Check]

    def having(self, result: str) -> list[Check]:
        return [check for check in self.checks if check.result is Result[result]]

    @property
    def headline(self) -> str:
        spoiled = {what for check in self.having("FAILED") for what in check.spoils}
        if MAP in spoiled:
            spoiled.discard(INTERVALS)
        if spoiled:
            return f"Do not use {' or '.join(what for what in (TOTALS, MAP, INTERVALS) if what in spoiled)}."
        if self.having("CAUTION"):
            return "No check failed, but some call for care."
        return "No check failed, but not all were made." if self.having("UNCHECKED") else "Every check passed."


def verdict_on(
    fit: StoredFit,
    summary: pd.DataFrame,
    validation: Validation | None,
    map_facts: Mapping[str, Any] | None,
    totals: Totals | None,
) -> Verdict:
    """The findings name options as messages do."""
    checks = [*_of_the_fit(fit), _of_the_computation(fit, summary), *_of_the_validation(validation)]
    if totals is not None:
        checks += _of_the_totals(totals)
    if map_facts is not None:
        checks += _of_the_map(map_facts, has_covariates=any(design.formula.covariates for design in fit.model.designs))
    return Verdict(checks)


def _check(claim: str, faults: Sequence[str], otherwise: str, *spoils: str) -> Check:
    """It fails if there are `faults`. If it spoils nothing, those only call for care."""
    if not faults:
        return Check(claim, Result.PASSED, otherwise)
    return Check(claim, Result.FAILED if spoils else Result.CAUTION, " ".join(faults), spoils)


def _of_the_fit(fit: StoredFit) -> Iterator[Check]:
    claim = "At the plots, the model's mean is the measured one, within 10% or two standard errors."
    if "plot_means" not in fit.attributes:
        yield Check(claim, Result.UNCHECKED, "The store has neither the plots nor this check.")
        return
    records = fit.attributes["plot_means"]
    pairs = (f"{number_text(each['predicted'])} against {number_text(each['observed'])}" for each in records[:4])
    biases = list(diagnostics.notes_on_means(fit.model, fit.attributes).values())
    yield _check(claim, biases, f"It is {'; '.join(pairs)}.", TOTALS, MAP)
    faults = [note for note in diagnostics.notes_on_response(fit.model, fit.attributes) if note not in biases]
    claim = "The family suits the values: it can give the zeros, and under 5% of its predictions are impossible."
    yield _check(claim, faults, "No fault was found.", INTERVALS)


def _of_the_computation(fit: StoredFit, summary: pd.DataFrame) -> Check:
    if fit.method.caveat:
        return Check("The computation is close to the exact result.", Result.UNCHECKED, fit.method.caveat)
    if "rhat" in fit.method.diagnostics:
        claim = f"The chains agree, with an R-hat of at most {_RHAT_LIMIT}."
        worst = summary["rhat"].max(skipna=False)
        finding, remedy, holds = f"The chains' R-hat reaches {worst:.3f}.", "Run more draws.", worst <= _RHAT_LIMIT
    else:
        claim = f"The approximation is within {_LAPLACE_LIMIT} posterior SDs of the exact result."
        worst = fit.attributes["laplace_error"]
        finding, remedy = f"The approximation is off by about {worst:.2f} SDs.", "Fit again with `method='mcmc'`."
        holds = worst <= _LAPLACE_LIMIT
    return _check(claim, [] if holds else [finding, remedy], finding, TOTALS, INTERVALS)


def _of_the_validation(validation: Validation | None) -> Iterator[Check]:
    if validation is None:
        yield Check(
            "The model predicts plots that it has not seen.", Result.UNCHECKED, "It has not been tested on any."
        )
        return
    if validation._seen:
        fault = f"{validation._seen:,} plots of the test are at places that the model has seen, which flatters it."
        yield _check("The plots of the test are new to the model.", [fault], "")
    scores = validation.scores.xs(MODEL, level="method")
    if validation.confusion is None:
        yield _of_the_coverage(scores)
        yield _of_the_bias(scores, validation.predictions)
    if len(validation.differences):
        yield _of_the_rivals(validation)


def _of_the_coverage(scores: pd.DataFrame) -> Check:
    claim = f"The 95% intervals do not hold clearly less than {_LEAST_COVERAGE:.0%} of the unseen plots."
    errors = pd.concat([(0.95 * 0.05 / scores["plots"]) ** 0.5, scores["coverage_se"]], axis=1).max(axis=1)
    narrow = scores["coverage"][scores["coverage"] < _LEAST_COVERAGE - 2 * errors]
    faults = [
        f"The 95% intervals of {name!r} hold only {share:.0%} of the unseen plots." for name, share in narrow.items()
    ]
    shares = " to ".join(dict.fromkeys(f"{share:.0%}" for share in scores["coverage"].agg(["min", "max"])))
    return _check(claim, faults, f"They hold {shares}.", TOTALS, INTERVALS)


def _of_the_bias(scores: pd.DataFrame, predictions: pd.DataFrame) -> Check:
    claim = f"At unseen plots the predictions are right on average, within {_BIAS_SHARE:.0%} or three standard errors."
    sizes = predictions["observed"].abs().groupby(predictions["outcome"]).mean()[scores.index]
    is_clear = (scores["bias"].abs() > _BIAS_SHARE * sizes) & (scores["bias"].abs() > _CLEAR * scores["bias_se"])
    texts = {
        name: f"At unseen plots, {name!r} is on average {number_text(abs(bias))} too {'high' if bias > 0 else 'low'}."
        for name, bias in scores["bias"].items()
    }
    return _check(claim, [texts[name] for name in scores.index[is_clear]], " ".join([*texts.values()][:4]), TOTALS, MAP)


def _of_the_rivals(validation: Validation) -> Check:
    score, title, sign = ("crps", "CRPS", 1) if validation.confusion is None else ("quadratic", "quadratic score", -1)
    gaps = validation.differences
    behind = gaps.index[sign * gaps[score] > _CLEAR * gaps[f"{score}_se"]]
    faults = [
        f"The method {method!r} predicts {outcome!r} with a clearly better {title}." for outcome, method in behind
    ]
    return _check(f"No other method has a better {title}, by three standard errors.", faults, "None has.")


def _of_the_totals(totals: Totals) -> Iterator[Check]:
    claim = "The totals agree with the survey's own estimates, within the errors of both."
    if totals.has_survey:
        zones = totals.zones_with([cautions.DISAGREES])
        faults = [f"Model and survey disagree in {listing(zones, most=5)}."] if zones else []
        yield _check(claim, faults, "They do, wherever there are enough plots.", TOTALS)
    else:
        yield Check(claim, Result.UNCHECKED, "Those need totals made with `design=True`, and five plots in a zone.")
    faults = [
        f"The total of {listing(zones, most=5)} is void: {text}."
        for text in cautions.GRAVE
        if (zones := totals.zones_with([text]))
    ]
    claim = "No total is absurd, is in the wrong unit, or leaves out over 1% of its zone for a fault of the model."
    finding = "None is." if totals.units else "None is, but their unit cannot be checked without `units=`."
    yield _check(claim, faults + totals.unit_faults, finding, TOTALS)
    zones = totals.zones_with(cautions.EXTRAPOLATING)
    faults = (
        [f"Much of {listing(zones, most=5)} is unlike the plots, so the model extrapolates there."] if zones else []
    )
    yield _check("At most a quarter of any zone is unlike the plots in its covariates.", faults, "That holds for all.")


def _of_the_map(facts: Mapping[str, Any], *, has_covariates: bool) -> Iterator[Check]:
    mapped = max(facts["mapped_pixels"], 1)
    absurd = facts.get("absurd_pixels", 0)
    claim = "No pixel has a mean that is far beyond any plot's, or outside its own interval. Over 1% fail the map."
    spoils = (TOTALS, MAP) if absurd > 0.01 * mapped else ()
    yield _check(claim, [f"{absurd:,} of {mapped:,} pixels have an absurd mean."] * bool(absurd), "None has.", *spoils)
    claim = "At most a quarter of the map is outside the area of applicability."
    if "inapplicable_pixels" in facts:
        share = facts["inapplicable_pixels"] / mapped
        finding = f"{share:.1%} of the map is outside the area of applicability."
        yield _check(claim, [finding] * (share > cautions.MUCH_OUTSIDE), finding)
    elif has_covariates:
        yield Check(claim, Result.UNCHECKED, "That needs a map made with `applicability=True`.")
