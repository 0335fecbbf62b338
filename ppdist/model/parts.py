"""From the options of a `Model` to its parts. Each part checks its own options, and here they meet each other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ppdist.errors import InputError, warn
from ppdist.model.families.family import Family
from ppdist.model.families.registry import all_families, choose_family
from ppdist.model.formula.parsing import Formula, parse_formula
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.request import KnotRequest
from ppdist.model.loading import GROUP_LIMIT, INTERCEPT, Loading
from ppdist.model.priors.choice import PROCESS_PARAMETERS, check_priors
from ppdist.model.priors.distributions import stem
from ppdist.model.process import Process
from ppdist.model.variation import OPTIONS as VARIATION_OPTIONS
from ppdist.model.variation import Variation
from ppdist.model.variation.choice import choose_variation

if TYPE_CHECKING:
    from ppdist.model.spec import Model


class Parts(NamedTuple):
    """The parts of a model, before any plots have been seen."""

    formulas: list[Formula]  # one for each outcome, with any exposure as an offset
    family: Family
    process: Process
    kernel: Kernel
    loading: Loading
    variation: Variation


def check_model(model: "Model") -> None:
    """Refuse options that are wrong or do not combine, and warn of those that the model's process does not use."""
    outcomes = len(_formula_texts(model))
    if not 1 <= outcomes <= GROUP_LIMIT:
        raise InputError(f"A model takes 1 to {GROUP_LIMIT} formulas, but {outcomes} were given.")
    KnotRequest.of(model.knots)  # it raises for a wrong count or design
    parts = assemble(model)
    check_priors(model.priors, parts.family, parts.kernel, parts.loading, parts.variation, outcomes)
    if model.knots is not None and not parts.process.chooses_knots:
        warn(f"The process {model.process!r} takes no knots, so those given are not used.")
    process_priors = {stem(name) for name in model.priors}.intersection(PROCESS_PARAMETERS)
    if process_priors and not parts.process.spatial:
        warn(f"The process 'none' has no {' or '.join(sorted(process_priors))}, so that prior is not used.")


def assemble(model: "Model") -> Parts:
    """Make each part from its options, and check it against the parts that were made before it."""
    family = _family(model)
    process = Process.chosen(model.process, model.neighbours, model.taper, family)
    formulas = [_formula(model, text, family, process) for text in _formula_texts(model)]
    family.check_formulas(formulas)
    _check_outcomes(formulas)
    kernel = _spatial_kernel(model, process)
    loading = _loading(model, family, process, len(formulas))
    variation = choose_variation({name: getattr(model, name) for name in VARIATION_OPTIONS})
    variation.check(family, process, kernel, loading, len(formulas))
    kernel = variation.extend(kernel, model.time_kernel)
    process.check_time_knots(model.time_knots)
    return Parts(formulas, family, process, kernel, loading, variation)


def _formula_texts(model: "Model") -> list[str]:
    return model.formula if isinstance(model.formula, list) else [model.formula]  # type: ignore[list-item]


def _family(model: "Model") -> Family:
    """Make the family. It is shown every option that any family takes, so that it can refuse those of the others."""
    names = {name for family in all_families() for name in family.options}
    options = {name: value for name, value in vars(model).items() if name in names}
    return choose_family(model.family, model.link, options)


def _formula(model: "Model", text: str, family: Family, process: Process) -> Formula:
    """Parse one outcome's formula, add the exposure, and refuse a column that would have two uses."""
    formula = parse_formula(text)
    if model.exposure is not None:
        if not isinstance(model.exposure, str) or "`" in model.exposure or not model.exposure:
            raise InputError(f"`exposure=` must be the name of a column, not {model.exposure!r}.")
        if model.exposure in formula.offset_columns:
            raise InputError(f"{model.exposure!r} is both the exposure and in an offset(). Give it once.")
        formula = formula.with_exposure(model.exposure)
    if not process.spatial:
        family.check_without_process(formula)
    for column, role in ((model.regions, "name the regions"), (model.time, "be the time")):
        if column in (formula.outcome, *formula.offset_columns, *family.trial_columns):
            raise InputError(f"{column!r} cannot {role}, because it has another use in the model.")
    return formula


def _check_outcomes(formulas: Sequence[Formula]) -> None:
    """Refuse an outcome that has two formulas, or that is a covariate of another."""
    outcomes = [formula.outcome for formula in formulas]
    for formula in formulas:
        if outcomes.count(formula.outcome) > 1:
            raise InputError(f"{formula.outcome!r} is the response of two formulas. Each outcome has one.")
        misused = [name for name in (*formula.covariates, *formula.offset_columns) if name in outcomes]
        if misused:
            raise InputError(
                f"{misused[0]!r} is both an outcome and a covariate in {formula.text!r}. Take it out there: outcomes "
                "inform each other through their covariance."
            )


def _spatial_kernel(model: "Model", process: Process) -> Kernel:
    kernel = Kernel.chosen(model.kernel, model.smoothness, model.anisotropic, model.regions, model.two_ranges)
    if (kernel.anisotropic or kernel.two_ranges) and not process.spatial:
        raise InputError("The process 'none' has no kernel, so it cannot be anisotropic or have regions or two ranges.")
    return kernel


def _loading(model: "Model", family: Family, process: Process, outcomes: int) -> Loading:
    """Make the loading, which says how the latent processes enter each outcome."""
    nugget = model.nugget
    if nugget is None:  # a prior for the matrix Psi implies a full one
        nugget = "full" if "Psi" in model.priors and "nugget" in family.options else "diagonal"
    loading = Loading.chosen(model.varying, model.independent, nugget, outcomes=outcomes, spatial=process.spatial)
    has_varying_slopes = any(name != INTERCEPT for name in loading.varying)
    process.check_layers(family, several=outcomes > 1 or has_varying_slopes)
    return loading
