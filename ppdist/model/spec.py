"""The public description of a model."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from ppdist.errors import InputError, require_choice, warn, whole_number
from ppdist.model.formula import parse_formula
from ppdist.model.kernels import KERNELS
from ppdist.model.knots import KNOT_LIMIT
from ppdist.model.priors import check_priors
from ppdist.model.process import PROCESSES

FAMILIES = ("gaussian",)


class Model:
    """A spatial regression: response = covariates + spatial process + noise.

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
        The correlation function: ``"exponential"``.
    family
        The distribution of the response: ``"gaussian"``.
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
        family: str = "gaussian",
        priors: Mapping[str, str] | None = None,
    ) -> None:
        formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
        if len(formulas) != 1:
            raise InputError(f"A model takes one formula, but {len(formulas)} were given.")
        require_choice("process", process, PROCESSES)
        require_choice("kernel", kernel, KERNELS)
        require_choice("family", family, FAMILIES)
        if isinstance(knots, numbers.Number) and whole_number("knots", knots, 1) > KNOT_LIMIT:
            raise InputError(f"{knots} knots are more than the limit of {KNOT_LIMIT:,}.")
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a dictionary, such as {{'tau2': 'IG(2,10)'}}, not {priors!r}.")
        self.formula: str = parse_formula(formulas[0]).text
        self.knots = knots
        self.process = process
        self.kernel = kernel
        self.family = family
        self.priors = dict(priors or {})
        check_priors(self.priors)
        if knots is not None and not PROCESSES[process].chooses_knots:
            warn(f"The process {process!r} takes no knots, so those given are not used.")
        if not PROCESSES[process].spatial and (unused := self.priors.keys() & {"sigma2", "phi", "range"}):
            warn(f"The process 'none' has no {' or '.join(sorted(unused))}, so that prior is not used.")

    def __repr__(self) -> str:
        knots = self.knots if isinstance(self.knots, int | str | None) else ...
        return (
            f"Model({self.formula!r}, knots={knots!r}, process={self.process!r}, kernel={self.kernel!r}, "
            f"family={self.family!r}, priors={self.priors!r})"
        )
