"""From the options of a `Model` to its parts. Each part checks its own options, and here they meet each other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ppdist.errors import InputError, concerning, flag, warn
from ppdist.model.families.family import Family
from ppdist.model.families.registry import all_families, choose_family
from ppdist.model.families.two_part import POSITIVE, PRESENCE
from ppdist.model.formula.parsing import Formula, parse_formula, parse_right_side
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.request import KnotRequest
from ppdist.model.loading import Loading
from ppdist.model.noise import Noise
from ppdist.model.priors.choice import PROCESS_PARAMETERS, check_priors
from ppdist.model.priors.distributions import stem
from ppdist.model.process import Process
from ppdist.model.two_part import priors_of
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
    noise: Noise
    presence: "Parts | None" = None  # in a two-part model, the first part. All else is then of the second.

    @property
    def all_formulas(self) -> list[Formula]:
        """The outcomes' formulas, and then any of the noise and of the first part."""
        return [*self.formulas, *self.noise.formulas, *(self.presence.formulas if self.presence else [])]


def check_model(model: "Model") -> None:
    """Refuse options that are wrong or do not combine, and warn of those that the model's process does not use."""
    outcomes = len(formula_texts(model))
    variation = _variation(model)
    if not 1 <= outcomes <= variation.most_formulas:
        advice = " For more, add `factors=`." if outcomes and not variation.factors else ""
        raise InputError(f"A model takes 1 to {variation.most_formulas} formulas, but {outcomes} were given.{advice}")
    KnotRequest.of(model.knots)  # it raises for a wrong count or design
    if flag("auto", model.auto):
        return
    parts = assemble(model)
    if parts.presence is None:
        check_priors(model.priors, parts)
    else:
        check_priors(priors_of(POSITIVE, model.priors), parts)
        with concerning("the part", PRESENCE):
            check_priors(priors_of(PRESENCE, model.priors), parts.presence)
    if model.knots is not None and not parts.process.chooses_knots:
        warn(f"The process {model.process!r} takes no knots, so those given are not used.")
    process_priors = {stem(name) for name in model.priors}.intersection(PROCESS_PARAMETERS)
    if process_priors and not parts.process.spatial:
        warn(f"The process 'none' has no {' or '.join(sorted(process_priors))}, so that prior is not used.")


def assemble(model: "Model") -> Parts:
    """Make each part from its options, and check it against the parts that were made before it."""
    family = _family(model)
    formulas = [_formula(model, outcome, text, family) for outcome, text in enumerate(formula_texts(model))]
    family.check_formulas(formulas)
    _check_outcomes(formulas)
    presence = _presence(model, formulas)
    if presence is not None:
        family = family.above_zero(formulas)
    noise = Noise.chosen(model.weights, model.error_sd, model.noise, family, formulas)
    return _around(model, formulas, family, noise, model.varying)._replace(presence=presence)


def _around(model: "Model", formulas: list[Formula], family: Family, noise: Noise, varying: Any) -> Parts:
    """Add the process, and all that goes with it, to the parts that describe the response."""
    variation = _variation(model)
    if noise.is_unequal or any(formula.groups for formula in formulas):
        _refuse_conjugate_only(model, variation, "group effects or unequal noise")
        family = family.in_latent_form()
    if not variation.takes_groups and any(formula.groups for formula in formulas):
        raise InputError(f"{str(variation.name).capitalize()} cannot go with group effects.")
    family = variation.family_for(family)
    if not variation.takes_penalised_terms and any(formula.written_terms[1:] for formula in formulas):
        raise InputError(f"{str(variation.name).capitalize()} cannot go with s(), ridge() or gp(). Use bs() or cr().")
    process = Process.chosen(model.process, model.neighbours, model.taper, family)
    if not process.spatial:
        for formula in formulas:
            family.check_without_process(formula)
    kernel = _spatial_kernel(model, process)
    loading = variation.loading_for(_loading(model, varying, family, process, len(formulas)))
    variation.check(family, process, kernel, loading, len(formulas))
    kernel = variation.extend(kernel, model.time_kernel)
    process.check_time_knots(model.time_knots)
    return Parts(formulas, family, process, kernel, loading, variation, noise)


def _variation(model: "Model") -> Variation:
    return choose_variation({name: getattr(model, name) for name in VARIATION_OPTIONS})


def _refuse_conjugate_only(model: "Model", variation: Variation, cause: str) -> None:
    """Refuse what only the Gaussian family's own solver has, if the model cannot use that for this `cause`."""
    if not variation.takes_any_family:
        raise InputError(f"{str(variation.name).capitalize()} cannot go with {cause}.")
    if model.process == "tapered":
        raise InputError(f"The process 'tapered' does not go with {cause}. Use `process='nearest'`.")


def _presence(model: "Model", formulas: Sequence[Formula]) -> Parts | None:
    """The first part of a two-part model, which has the same kind of process as the second."""
    if not flag("zeros", model.zeros):
        if model.zeros_formula is not None:
            raise InputError("`zeros_formula=` gives the terms of the first of two parts, so it needs `zeros=True`.")
        return None
    if len(formulas) > 1:
        raise InputError("`zeros=True` goes with one formula. For several outcomes with zeros, use `family='tweedie'`.")
    _refuse_conjugate_only(model, _variation(model), "zeros")
    text = formulas[0].right_side if model.zeros_formula is None else model.zeros_formula
    formula = parse_right_side("zeros_formula", text, formulas[0].outcome)
    return _around(model, [formula], choose_family("binomial", None, {}), Noise(), varying=None)


def formula_texts(model: "Model") -> list[str]:
    """The formula of each outcome."""
    return model.formula if isinstance(model.formula, list) else [model.formula]  # type: ignore[list-item]


def _family(model: "Model") -> Family:
    """Make the family. It is shown every option that any family takes, so that it can refuse those of the others."""
    names = {name for family in all_families() for name in family.options}
    options = {name: value for name, value in vars(model).items() if name in names}
    return choose_family(model.family, model.link, options, len(formula_texts(model)))


def _formula(model: "Model", outcome: int, text: str, family: Family) -> Formula:
    """Parse one outcome's formula, add the exposure, and refuse a column that would have two uses."""
    formula = parse_formula(text)
    if model.exposure is not None and "exposure" in family.of_outcome(outcome).options:
        if not isinstance(model.exposure, str) or "`" in model.exposure or not model.exposure:
            raise InputError(f"`exposure=` must be the name of a column, not {model.exposure!r}.")
        if model.exposure in formula.offset_columns:
            raise InputError(f"{model.exposure!r} is both the exposure and in an offset(). Give it once.")
        formula = formula.with_exposure(model.exposure)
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
        misused = [name for name in formula.columns[1:] if name in outcomes]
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


def _loading(model: "Model", varying: Any, family: Family, process: Process, outcomes: int) -> Loading:
    """Make the loading, which says how the latent processes enter each outcome."""
    nugget = model.nugget
    if nugget is None:  # a prior for the matrix Psi implies a full one
        nugget = "full" if "Psi" in model.priors and "nugget" in family.options else "diagonal"
    if nugget == "full" and not family.is_conjugate:
        raise InputError("A full nugget needs Gaussian outcomes alone, without groups or factors. Leave `nugget=` out.")
    independent = model.independent if varying is model.varying else False  # presence has only one process
    return Loading.chosen(varying, independent, nugget, outcomes=outcomes, spatial=process.spatial)
