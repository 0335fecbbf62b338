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
}
