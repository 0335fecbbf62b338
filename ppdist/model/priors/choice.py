"""Checks on the priors that a user chooses, as far as they are possible without the plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ppdist.core.functions.matern import MAX_SMOOTHNESS
from ppdist.errors import InputError, listing, suggestion
from ppdist.model import group_layout, penalties
from ppdist.model.families.family import Family
from ppdist.model.loading import Loading
from ppdist.model.noise import RATIO
from ppdist.model.priors.distributions import MATRICES, ScalarPrior, parse_prior, stem

if TYPE_CHECKING:
    from ppdist.model.parts import Parts

# The parameters that only a model with a spatial process has.
PROCESS_PARAMETERS = ("sigma2", "K", "phi", "range", "nu", "anisotropy", "long_range", "long_ratio")


def check_priors(priors: Mapping[str, str], parts: "Parts") -> None:
    """Refuse a prior on a parameter that the model lacks, or one that is not valid for its parameter."""
    family = parts.family
    known = _parameters(parts)
    parts.variation.check_priors([name for name in priors if isinstance(name, str)])
    for name, text in priors.items():
        if not isinstance(name, str) or stem(name) not in known:
            raise InputError(
                f"There is no parameter {name!r} in this {family.name} model. Priors go on {listing(known)}."
                + suggestion(str(name), known)
            )
        _check_prior(name, text, family, parts.loading)
        if stem(name) == "phi" and name.replace("phi", "range", 1) in priors:
            raise InputError("phi and range are one parameter in two forms. Give a prior for only one of them.")


def _parameters(parts: "Parts") -> list[str]:
    """The names, without labels, that a prior may have in this model."""
    loading = parts.loading
    has_several_layers = bool(loading.varying) or len(parts.formulas) > 1
    return [
        "sigma2",
        *(["K"] if has_several_layers and not (loading.independent or loading.has_factors) else []),
        *parts.kernel.prior_names,
        *parts.family.parameter_names,
        *(["Psi"] if loading.full_nugget else []),
        *([RATIO.name] if parts.noise.formula else []),
        *([group_layout.VARIANCE] if any(formula.groups for formula in parts.formulas) else []),
        *([penalties.VARIANCE] if any(formula.written_terms[1:] for formula in parts.formulas) else []),
        "beta",
        *parts.kernel.time_variables,
        *parts.variation.parameters,
    ]


def _check_prior(name: str, text: str, family: Family, loading: Loading) -> None:
    parameter = stem(name)
    if not isinstance(text, str):
        raise InputError(f"The prior for {name} must be text, such as 'IG(2,25)', not {text!r}.")
    has_classes = "baseline" in family.options  # each has a K, and its label may hold a comma
    if parameter in MATRICES and "," in name and not has_classes:
        raise InputError(
            f"A prior goes on {parameter} as a whole, not on {name}. For one variance, use {MATRICES[parameter]}[...]."
        )
    prior = parse_prior(name, text)
    if parameter == "sigma2" and not loading.varying:  # the limit for a slope depends on its covariate
        cut_off(name, prior, 0.0, family.largest_variance)
    if parameter == "nu" and prior.bounds[0] >= MAX_SMOOTHNESS:
        raise InputError(f"The prior {name}={text} is not valid: a smoothness is at most {MAX_SMOOTHNESS:g}.")
    if parameter == "interaction" and prior.bounds[0] >= 1:
        raise InputError(f"The prior {name}={text} is not valid: an interaction is at most 1.")


def cut_off(name: str, prior: ScalarPrior, least: float, largest: float) -> ScalarPrior:
    """A prior, ended at the limits that the family sets for its parameter."""
    if prior.bounds[0] >= largest or prior.bounds[1] <= least:
        limit = f"at most {largest:g}" if prior.bounds[0] >= largest else f"at least {least:g}"
        raise InputError(f"The prior for {name} is not valid: in this family, {stem(name)} is {limit}.")
    return prior.within(least, largest)
