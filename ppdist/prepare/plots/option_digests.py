"""Digests of the `Model` options that came after release 0.1, so that none can be left out of a fit's inputs."""

from ppdist.io.files.fingerprint import digest
from ppdist.model.spec import Model
from ppdist.options.fields import options_of

# The options of release 0.1. Stores hold digests of these in a form of their own. Never add a name to this list.
_RELEASED = frozenset(
    {
        *("formula", "family", "link", "trials", "exposure", "baseline", "separate", "priors"),
        *("knots", "process", "neighbours", "taper", "adaptive", "freeze"),
        *("kernel", "smoothness", "anisotropic", "two_ranges", "regions"),
        *("varying", "independent", "nugget", "local_covariance"),
        *("time", "time_kernel", "time_knots", "dynamic", "step", "evolving"),
    }
)
# Later options that `digests.py` covers by their meaning, so that 100 and 100.0, or another spacing, are one fit.
_DIGESTED_BY_PARTS = frozenset({"scale", "order", "zeros", "zeros_formula", "weights", "error_sd", "noise", "factors"})


def later_option_digests(model: Model) -> dict[str, str]:
    """An entry of a fit's `inputs` for each later option that differs from its default.

    An option at its default has no entry, so a store from before that option still counts as made from the same inputs.
    The digest is of the value as given. An option that names a file or holds a table also needs one of the content.
    """
    entries = {}
    for option in options_of(type(model)):
        if option.name in _RELEASED | _DIGESTED_BY_PARTS:
            continue
        value_digest = digest(getattr(model, option.name))
        if value_digest != digest(option.default):
            entries[f"option {option.name}"] = value_digest  # the prefix keeps it apart from the other inputs
    return entries
