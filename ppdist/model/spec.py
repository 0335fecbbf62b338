"""The public description of a model."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from ppdist.errors import InputError, require_choice, warn, whole_number
from ppdist.model.family import Family
from ppdist.model.formula import Formula, parse_formula
from ppdist.model.kernels import Kernel
from ppdist.model.knots import KNOT_LIMIT
from ppdist.model.priors import PROCESS_PARAMETERS, check_priors, stem
from ppdist.model.process import PROCESSES


class Model:
    """A spatial regression: the response follows its family, around covariates plus a spatial process.

    Parameters
    ----------
    formula
        Such as ``"log(biomass) ~ elev + C(soil)"``.
    knots
        A count, placed by k-means, or the knots' coordinates as a file, a table or an (m, 2) array.
        The default is 144, or every site if there are fewer.
    process
        ``"modified"``, ``"plain"``, ``"full"`` (no knots; for few plots) or ``"none"`` (not spatial).
    kernel
        The correlation function: ``"exponential"``, ``"matern"``, ``"spherical"`` or ``"gaussian"``.
    smoothness
        Fixes the Matérn kernel's ν, which is otherwise estimated.
    anisotropic
        Lets the range depend on the direction.
    regions
        A column of labels. Each region gets its own range and anisotropy.
    family
        The distribution of the response: ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``
        or ``"multinomial"``.
    link
        For the binomial family: ``"logit"`` (the default) or ``"probit"``.
    trials
        For the binomial family: a column, or one number for all plots. The default is 1.
    exposure
        For counts: the column of plot area or effort. It adds ``offset(log(column))`` to the formula.
    baseline
        For classes: the one that the others are compared with. The default is the commonest.
    priors
        Such as ``{"range": "U(200,20000)", "tau2": "IG(2,10)"}``. The data set the rest.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        *,
        knots: Any = None,
        process: str = "modified",
        kernel: str = "exponential",
        smoothness: float | None = None,
        anisotropic: bool = False,
        regions: str | None = None,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | int | None = None,
        exposure: str | None = None,
        baseline: str | int | None = None,
        priors: Mapping[str, str] | None = None,
    ) -> None:
        formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
        if len(formulas) != 1:
            raise InputError(f"A model takes one formula, but {len(formulas)} were given.")
        require_choice("process", process, PROCESSES)
        if isinstance(knots, numbers.Number) and whole_number("knots", knots, 1) > KNOT_LIMIT:
            raise InputError(f"{knots} knots are more than the limit of {KNOT_LIMIT:,}.")
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a dictionary, such as {{'tau2': 'IG(2,10)'}}, not {priors!r}.")
        self.formula: str = parse_formula(formulas[0]).text
        self.knots = knots
        self.process = process
        self.kernel = kernel
        self.smoothness = smoothness
        self.anisotropic = anisotropic
        self.regions = regions
        self.family = family
        self.link = link
        self.trials = trials
        self.exposure = exposure
        self.baseline = baseline
        self.priors = dict(priors or {})
        check_priors(self.priors, *parts_of(self)[1:])
        if knots is not None and not PROCESSES[process].chooses_knots:
            warn(f"The process {process!r} takes no knots, so those given are not used.")
        if not PROCESSES[process].spatial and (unused := {*map(stem, self.priors)} & {*PROCESS_PARAMETERS}):
            warn(f"The process 'none' has no {' or '.join(sorted(unused))}, so that prior is not used.")

    def __repr__(self) -> str:
        options = vars(self) | {"knots": self.knots if isinstance(self.knots, int | str | None) else ...}
        shown = (f"{name}={value!r}" for name, value in options.items() if name != "formula" and value is not None)
        return f"Model({self.formula!r}, {', '.join(shown)})"


def parts_of(model: Model) -> tuple[Formula, Family, Kernel]:
    """The formula, exposure included, the family and the kernel, checked against each other."""
    family = Family.chosen(
        model.family, model.link, trials=model.trials, exposure=model.exposure, baseline=model.baseline
    )
    formula = parse_formula(model.formula)
    if model.exposure is not None:
        if not isinstance(model.exposure, str) or "`" in model.exposure or not model.exposure:
            raise InputError(f"exposure must be the name of a column, not {model.exposure!r}.")
        if model.exposure in formula.offset_columns:
            raise InputError(f"{model.exposure!r} is both the exposure and in an offset(). Give it once.")
        formula = formula.with_exposure(model.exposure)
    if formula.transform != "identity" and not family.gaussian:
        raise InputError(
            f"A {family.name} response is not transformed, because its link does that. Write "
            f"{formula.outcome!r} without {formula.transform}()."
        )
    if formula.offsets and family.has_classes:
        raise InputError("A multinomial model takes no offset(). Make it a covariate, or take it out.")
    if formula.outcome in family.trial_columns:
        raise InputError(f"{formula.outcome!r} is both the response and the trials. The response counts the successes.")
    if not (formula.terms or family.gaussian or PROCESSES[model.process].spatial):
        raise InputError(f"The formula {formula.text!r} has no term and there is no process: nothing is left to fit.")
    kernel = Kernel.chosen(model.kernel, model.smoothness, model.anisotropic, model.regions)
    if kernel.anisotropic and not PROCESSES[model.process].spatial:
        raise InputError("The process 'none' has no kernel, so it cannot be anisotropic or have regions.")
    if model.regions in (formula.outcome, *formula.offset_columns, *family.trial_columns):
        raise InputError(f"{model.regions!r} cannot name the regions, because it has another use in the model.")
    return formula, family, kernel
