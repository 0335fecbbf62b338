"""The kinds of term, each under the name by which a formula calls it. Whatever calls no kind is a fixed effect."""

from ppdist.model.terms.covariate_process import CovariateProcess
from ppdist.model.terms.fixed_effects import FixedEffects
from ppdist.model.terms.ridge import Ridge
from ppdist.model.terms.smooth import Smooth
from ppdist.model.terms.term import FIXED_EFFECTS, Term

TERM_KINDS: dict[str, type[Term]] = {
    FIXED_EFFECTS: FixedEffects,
    "s": Smooth,
    "ridge": Ridge,
    "gp": CovariateProcess,
}
