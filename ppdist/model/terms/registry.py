"""The kinds of term, each under the name by which a formula calls it.

With an entry "s", a formula's `s(elev)` is made and restored by that class. Whatever calls no kind is a fixed effect.
"""

from ppdist.model.terms.fixed_effects import FixedEffects
from ppdist.model.terms.term import FIXED_EFFECTS, Term

TERM_KINDS: dict[str, type[Term]] = {
    FIXED_EFFECTS: FixedEffects,
}
