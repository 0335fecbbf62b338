"""The methods of fitting, as stores, summaries and reports describe them. `jobs/fitting/` runs them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """What a method of fitting leaves in a store, and the words for it."""

    title: str  # it completes "draws by ..."
    sample_stats: dict[str, str]  # the name and the dtype of each statistic that is stored with every draw
    diagnostics: tuple[str, ...]  # the columns of a summary that judge its draws; independent draws need none
    draws_phrase: str  # a template for the size of a fit, with the fields `chains`, `draws` and `total`
    all_clear: str  # what a summary says if the fit has no notes
    caveat: str = ""  # what may be wrong with its draws, if it does not check that itself


METHODS = {
    "mcmc": Method(
        title="MCMC",
        sample_stats={"lp": "float64", "accepted": "bool"},
        diagnostics=("ess_bulk", "ess_tail", "rhat"),
        draws_phrase="{chains} chains of {draws:,} draws",
        all_clear="The chains agree, and no check found a problem.",
    ),
    "laplace": Method(
        title="the Laplace approximation",
        sample_stats={"lp": "float64"},
        diagnostics=(),
        draws_phrase="{total:,} draws by Laplace",
        all_clear="No check found a problem.",
    ),
    "ccd": Method(
        title="a central composite design",
        sample_stats={"lp": "float64"},
        diagnostics=(),
        draws_phrase="{total:,} draws at a central composite design",
        all_clear="No check found a problem.",
        caveat="The covariance parameters take only a few values, so their own intervals are rough. This method does "
        "not measure its error.",
    ),
    "mode": Method(
        title="the mode alone",
        sample_stats={"lp": "float64"},
        diagnostics=(),
        draws_phrase="{total:,} draws at the mode",
        all_clear="No check found a problem.",
        caveat="The covariance parameters are held at their mode, so all intervals leave out their uncertainty. This "
        "method does not measure its error.",
    ),
}
