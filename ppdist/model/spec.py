"""The public description of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ppdist.errors import InputError, warn
from ppdist.model.families.family import Family
from ppdist.model.families.registry import choose_family
from ppdist.model.formula.parsing import Formula, parse_formula
from ppdist.model.kernels.space_time import SpaceTimeKernel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.request import KnotRequest
from ppdist.model.loading import GROUP_LIMIT, INTERCEPT, Loading
from ppdist.model.priors.choice import PROCESS_PARAMETERS, check_priors
from ppdist.model.priors.distributions import stem
from ppdist.model.process import Process
from ppdist.model.variation import OPTIONS, Variation


class Model:
    """A spatial regression: the response follows its family, around covariates plus a spatial process.

    Parameters
    ----------
    formula
        Such as ``"log(biomass) ~ elev + C(soil)"``, or a list with one for each of several outcomes.
    knots
        A count, placed by k-means; a design, such as ``"grid:144"``, ``"greedy:200"`` or ``"auto"``; or the knots'
        coordinates as a file, a table or an (m, 2) array. The default is 144, or every site if there are fewer;
        with time, adaptive knots or a local covariance, it is 64.
    process
        ``"modified"``; ``"nearest"`` or ``"tapered"``, whose sharper maps also draw on the plots near each pixel;
        ``"plain"``; ``"full"`` (no knots; for few plots); or ``"none"`` (not spatial).
    neighbours
        For ``"nearest"`` and ``"tapered"``: how many plots a site is conditioned on. The default is 20, or 10 for
        presence and counts.
    taper
        For ``"tapered"``: the distance beyond which what the knots miss is uncorrelated. By default it holds about
        40 plots.
    kernel
        The correlation function: ``"exponential"``, ``"matern"``, ``"spherical"`` or ``"gaussian"``.
    smoothness
        Fixes the Matérn kernel's ν, which is otherwise estimated.
    anisotropic
        Lets the range depend on the direction.
    two_ranges
        Puts part of the variance in a second kernel, with a longer range. It helps across wide gaps between plots.
    regions
        A column of labels. Each region gets its own range and anisotropy.
    varying
        The coefficients that vary in space, such as ``["Intercept", "elev"]``. By default, only the intercept does.
    independent
        Takes the outcomes' processes, or the varying coefficients, to be uncorrelated.
    nugget
        For several Gaussian outcomes: ``"diagonal"``, or ``"full"`` for noise that is correlated between them.
        The default is diagonal, unless `priors` has one for ``Psi``.
    local_covariance
        For several Gaussian outcomes: lets their covariance change across the map.
    adaptive
        Samples the knots' places, under the intensity ``"uniform"``, ``"mixture"`` or ``"log-gaussian"``.
    freeze
        Keeps adaptive knots where they are after warm-up. The fit and its maps are then as fast as with fixed knots.
    time
        A column of numbers or dates. The process then runs over space and time, and `knots` counts its places.
    time_kernel
        ``"separable"`` (the default), or ``"gneiting"``, whose spatial range grows with the lag.
    time_knots
        At how many times each place has a knot. The default is 6, or all of the plots' times if there are fewer.
    dynamic
        Lets the knot values evolve over discrete steps of `time`.
    step
        A step's length: a number, or for dates a period such as ``"month"`` or ``"5 years"``. By default, the longest
        that the times lie on.
    evolving
        The coefficients that change from step to step, such as ``["Intercept", "elev"]``, or ``"all"``.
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
    separate
        For classes: fits a logit for each, on its own plots and the baseline's. It is a much faster approximation.
    priors
        Such as ``{"range": "U(200,20000)", "tau2": "IG(2,10)"}``. The data set the rest.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        *,
        knots: Any = None,
        process: str = "modified",
        neighbours: int | None = None,
        taper: float | None = None,
        kernel: str = "exponential",
        smoothness: float | None = None,
        anisotropic: bool = False,
        two_ranges: bool = False,
        regions: str | None = None,
        varying: str | Sequence[str] | None = None,
        independent: bool = False,
        nugget: str | None = None,
        local_covariance: bool = False,
        adaptive: str | None = None,
        freeze: bool = False,
        time: str | None = None,
        time_kernel: str | None = None,
        time_knots: int | None = None,
        dynamic: bool = False,
        step: float | str | None = None,
        evolving: str | Sequence[str] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | int | None = None,
        exposure: str | None = None,
        baseline: str | int | None = None,
        separate: bool = False,
        priors: Mapping[str, str] | None = None,
    ) -> None:
        formulas: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
        if not 1 <= len(formulas) <= GROUP_LIMIT:
            raise InputError(f"A model takes 1 to {GROUP_LIMIT} formulas, but {len(formulas)} were given.")
        KnotRequest.of(knots)
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a dictionary, such as {{'tau2': 'IG(2,10)'}}, not {priors!r}.")
        self.formula: str | list[str] = formulas if len(formulas) > 1 else formulas[0]
        self.knots = knots
        self.process = process
        self.neighbours = neighbours
        self.taper = taper
        self.kernel = kernel
        self.smoothness = smoothness
        self.anisotropic = anisotropic
        self.two_ranges = two_ranges
        self.regions = regions
        self.varying = varying
        self.independent = independent
        self.nugget = nugget
        self.local_covariance = local_covariance
        self.adaptive = adaptive
        self.freeze = freeze
        self.time = time
        self.time_kernel = time_kernel
        self.time_knots = time_knots
        self.dynamic = dynamic
        self.step = step
        self.evolving = evolving
        self.family = family
        self.link = link
        self.trials = trials
        self.exposure = exposure
        self.baseline = baseline
        self.separate = separate
        self.priors = dict(priors or {})
        parts = parts_of(self)
        check_priors(self.priors, parts.family, parts.kernel, parts.loading, parts.variation, len(formulas))
        if knots is not None and not parts.process.chooses_knots:
            warn(f"The process {process!r} takes no knots, so those given are not used.")
        if not parts.process.spatial and (unused := {*map(stem, self.priors)} & {*PROCESS_PARAMETERS}):
            warn(f"The process 'none' has no {' or '.join(sorted(unused))}, so that prior is not used.")

    def __repr__(self) -> str:
        options = vars(self) | {"knots": self.knots if isinstance(self.knots, int | str | None) else ...}
        shown = (
            f"{name}={value!r}"
            for name, value in options.items()
            if name != "formula" and value is not None and value is not False
        )
        return f"Model({self.formula!r}, {', '.join(shown)})".replace("knots=Ellipsis", "knots=...")


class Parts(NamedTuple):
    formulas: list[Formula]  # exposure included
    family: Family
    process: Process
    kernel: Kernel
    loading: Loading
    variation: Variation


def parts_of(model: Model) -> Parts:
    """Checked against each other."""
    options = {name: getattr(model, name) for name in ("trials", "exposure", "baseline", "separate", "nugget")}
    family = choose_family(model.family, model.link, options)
    spatial = (process := Process.chosen(model.process, model.neighbours, model.taper, family)).spatial
    texts = model.formula if isinstance(model.formula, list) else [model.formula]
    formulas = [_formula(model, text, family) for text in texts]
    family.check_formulas(formulas)
    _check_outcomes(formulas)
    kernel = Kernel.chosen(model.kernel, model.smoothness, model.anisotropic, model.regions, model.two_ranges)
    if (kernel.anisotropic or kernel.two_ranges) and not spatial:
        raise InputError("The process 'none' has no kernel, so it cannot be anisotropic or have regions or two ranges.")
    implied = "full" if "Psi" in model.priors and "nugget" in family.options else "diagonal"
    nugget = implied if model.nugget is None else model.nugget
    loading = Loading.chosen(model.varying, model.independent, nugget, outcomes=len(texts), spatial=spatial)
    if process.is_local and not family.is_conjugate and (len(texts) > 1 or set(loading.varying) - {INTERCEPT}):
        raise InputError(
            f"In the family {family.name!r}, the process 'nearest' takes one formula and no varying slopes. "
            "Use 'modified'."
        )
    variation = Variation.chosen({name: getattr(model, name) for name in OPTIONS})
    variation.check(family, process, kernel, loading, len(texts))
    if variation.clock is not None and not variation.is_dynamic:
        kernel = SpaceTimeKernel.around(kernel, "separable" if model.time_kernel is None else model.time_kernel)
    if model.time_knots is not None and process.is_dense:
        raise InputError("The process 'full' has a knot at every plot, and takes no time_knots.")
    return Parts(formulas, family, process, kernel, loading, variation)


def _check_outcomes(formulas: Sequence[Formula]) -> None:
    outcomes = [formula.outcome for formula in formulas]
    for formula in formulas:
        if outcomes.count(formula.outcome) > 1:
            raise InputError(f"{formula.outcome!r} is the response of two formulas. Each outcome has one.")
        for name in {*formula.covariates, *formula.offset_columns} & {*outcomes}:
            raise InputError(
                f"{name!r} is both an outcome and a covariate in {formula.text!r}. Take it out there: outcomes inform "
                "each other through their covariance."
            )


def _formula(model: Model, text: str, family: Family) -> Formula:
    formula = parse_formula(text)
    if model.exposure is not None:
        if not isinstance(model.exposure, str) or "`" in model.exposure or not model.exposure:
            raise InputError(f"exposure must be the name of a column, not {model.exposure!r}.")
        if model.exposure in formula.offset_columns:
            raise InputError(f"{model.exposure!r} is both the exposure and in an offset(). Give it once.")
        formula = formula.with_exposure(model.exposure)
    if not (formula.terms or family.is_conjugate or Process(model.process).spatial):
        raise InputError(f"The formula {formula.text!r} has no term and there is no process: nothing is left to fit.")
    for column, role in ((model.regions, "name the regions"), (model.time, "be the time")):
        if column in (formula.outcome, *formula.offset_columns, *family.trial_columns):
            raise InputError(f"{column!r} cannot {role}, because it has another use in the model.")
    return formula
