"""The public description of a model, and the one declaration of each of its options.

To add an option, add a field to `Model`, and read it in the part that it concerns (see `parts.py`). The flag of
`ppdist fit`, the key in job files and the documentation follow from the field. `io/model_arguments.py` must then give
it back from a stored fit, and a test fails until it does.

`ppdist --help` imports this module, so it imports nothing heavy until a model is made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, TypeAlias

from ppdist.errors import InputError
from ppdist.model.families.names import FAMILY_CLASSES
from ppdist.options import kinds
from ppdist.options.declaration import Topic
from ppdist.options.fields import made_of_options, option, options_of
from ppdist.unset import Unset

if TYPE_CHECKING:
    # `priors` may be given as None, but is always a dictionary afterwards. With Any, a type checker accepts both facts.
    _NoPriors: TypeAlias = Any
else:
    _NoPriors = None


@made_of_options
class Model:
    """A spatial regression: the response follows its family, around covariates plus a spatial process.

    A model holds no data. Its options are checked against each other when it is made, and `fit` fits it to plots.

    Examples
    --------
    >>> import ppdist
    >>> ppdist.Model("log(biomass) ~ elev + C(soil)", knots=200)
    Model('log(biomass) ~ elev + C(soil)', knots=200, process='modified', kernel='exponential', family='gaussian',
          priors={})

    All other columns as covariates, with every choice left to `fit`:

    >>> chosen = ppdist.Model("biomass ~ . - plot_id", auto=True)

    Counts of stems on plots of different areas, with a prior for the range in map units:

    >>> stems = ppdist.Model("stems ~ elev", family="poisson", exposure="area", priors={"range": "U(200,20000)"})

    Biomass that is often zero, with an intercept for each county:

    >>> biomass = ppdist.Model("sqrt(biomass) ~ elev + (1 | county)", zeros=True, zeros_formula="~ cover")

    Two outcomes that inform each other:

    >>> ppdist.Model(["oak ~ elev", "pine ~ elev + slope"]).formula
    ['oak ~ elev', 'pine ~ elev + slope']

    The presence of several species, driven by two shared processes:

    >>> ppdist.Model("oak, pine, fir ~ elev", family="binomial", factors=2).formula
    ['oak ~ elev', 'pine ~ elev', 'fir ~ elev']
    """

    formula: str | Sequence[str] = option(
        "Such as 'log(biomass) ~ elev + C(soil) + (1 | county)'. Give one for each outcome.",
        Topic.RESPONSE,
        kind=kinds.TEXTS,
        metavar="F",
        details="Several go in a list. Outcomes with the same terms can share one, as in 'oak, pine ~ elev'.",
    )
    _: KW_ONLY
    auto: bool = option(
        "Choose by cross-validation all that is not given: the family, the terms, the process and the method.",
        Topic.RESPONSE,
        default=False,
        details="The fit's `choice` then says what was tried.",
    )
    knots: Any = option(
        "A count (usually 144), a design such as greedy:200 or auto, or a file of coordinates.",
        Topic.PROCESS,
        default=None,
        kind=kinds.WHOLE_NUMBER_OR_TEXT,
        metavar="N|DESIGN|FILE",
        details="A count is placed by k-means. Coordinates may also be a table or an (m, 2) array. The default is 144, "
        "or every site if there are fewer; with time, adaptive knots or a local covariance, it is 64.",
    )
    process: str = option(
        "modified, nearest (sharper), tapered, plain, full or none.",
        Topic.PROCESS,
        default=Unset("modified"),
        metavar="P",
        details="Maps by 'nearest' and 'tapered' also draw on the plots near each pixel. 'full' has no knots, and is "
        "for few plots. 'none' is not spatial.",
    )
    neighbours: int | None = option(
        "For nearest and tapered: how many plots a site is conditioned on.",
        Topic.PROCESS,
        default=None,
        metavar="N",
        details="The default is 20, or 10 for presence and counts.",
    )
    taper: float | None = option(
        "For tapered: the taper's range, in map units.",
        Topic.PROCESS,
        default=None,
        metavar="D",
        details="Beyond it, what the knots miss is uncorrelated. By default it holds about 40 plots.",
    )
    kernel: str = option(
        "exponential, matern, spherical or gaussian.", Topic.KERNEL, default=Unset("exponential"), metavar="K"
    )
    smoothness: float | None = option(
        "For matern: fix the smoothness, which is otherwise estimated.", Topic.KERNEL, default=None, metavar="NU"
    )
    anisotropic: bool = option("Let the range depend on the direction.", Topic.KERNEL, default=False)
    two_ranges: bool = option(
        "Put part of the variance in a second kernel, with a longer range.",
        Topic.KERNEL,
        default=False,
        details="It helps across wide gaps between plots.",
    )
    regions: str | None = option(
        "A column of labels. Each region gets its own range and anisotropy.", Topic.KERNEL, default=None, metavar="COL"
    )
    varying: str | Sequence[str] | None = option(
        "The coefficients that vary in space.",
        Topic.OUTCOMES,
        default=None,
        kind=kinds.NAMES,
        metavar="Intercept,COL",
        details="An example is ['Intercept', 'elev']. By default, only the intercept varies.",
    )
    independent: bool = option(
        "Take the outcomes' processes, or the varying coefficients, to be uncorrelated.", Topic.OUTCOMES, default=False
    )
    nugget: str | None = option(
        "For several Gaussian outcomes: diagonal, or full for noise that is correlated between them.",
        Topic.OUTCOMES,
        default=None,
        metavar="diagonal|full",
        details="The default is diagonal, unless there is a prior for Psi.",
    )
    local_covariance: bool = option(
        "For several Gaussian outcomes: let their covariance change across the map.", Topic.OUTCOMES, default=False
    )
    factors: int | None = option(
        "For many outcomes, or classes: the number of shared processes that drive them all.",
        Topic.OUTCOMES,
        default=None,
        metavar="K",
    )
    adaptive: str | None = option(
        "Sample the knots' places, under the intensity uniform, mixture or log-gaussian.",
        Topic.PROCESS,
        default=None,
        metavar="INTENSITY",
    )
    freeze: bool = option(
        "Keep adaptive knots where they are after warm-up.",
        Topic.PROCESS,
        default=False,
        details="The fit and its maps are then as fast as with fixed knots.",
    )
    time: str | None = option(
        "The column of times: numbers or dates.",
        Topic.TIME,
        default=None,
        metavar="COL",
        details="The process then runs over space and time, and `knots=` counts its places.",
    )
    time_kernel: str | None = option(
        "separable (the default), or gneiting, whose spatial range grows with the lag.",
        Topic.TIME,
        default=None,
        metavar="K",
    )
    time_knots: int | None = option(
        "At how many times each place has a knot.",
        Topic.TIME,
        default=None,
        metavar="N",
        details="The default is 6, or all of the plots' times if there are fewer.",
    )
    dynamic: bool = option("Let the knot values evolve over discrete steps of `time=`.", Topic.TIME, default=False)
    step: float | str | None = option(
        "A step's length: a number, or for dates a period such as month or '5 years'.",
        Topic.TIME,
        default=None,
        kind=kinds.NUMBER_OR_TEXT,
        metavar="S",
        details="By default, the longest that the times lie on.",
    )
    evolving: str | Sequence[str] | None = option(
        "The coefficients that change from step to step.",
        Topic.TIME,
        default=None,
        kind=kinds.NAMES,
        metavar="Intercept,COL|all",
        details="Examples are ['Intercept', 'elev'] and 'all'.",
    )
    family: str | Sequence[str] = option(
        f"The distribution of the response: {', '.join(FAMILY_CLASSES)}.",
        Topic.RESPONSE,
        default=Unset("gaussian"),
        kind=kinds.FEW_NAMES,
        metavar="F",
        details="With several formulas, it may be a list with one for each.",
    )
    link: str | None = option("For binomial: logit (the default) or probit.", Topic.RESPONSE, default=None, metavar="L")
    trials: str | int | None = option(
        "For binomial: a column of trials, or one number for all plots. The default is 1.",
        Topic.RESPONSE,
        default=None,
        kind=kinds.WHOLE_NUMBER_OR_TEXT,
        metavar="COL|N",
    )
    exposure: str | None = option(
        "For counts: the column of plot area or effort.",
        Topic.RESPONSE,
        default=None,
        metavar="COL",
        details="It adds offset(log(column)) to the formula.",
    )
    baseline: str | int | None = option(
        "For classes: the one that the others are compared with. The default is the commonest.",
        Topic.RESPONSE,
        default=None,
        kind=kinds.LABEL,
        metavar="CLASS",
    )
    separate: bool = option(
        "For classes: fit a logit for each. It is a much faster approximation.",
        Topic.RESPONSE,
        default=False,
        details="Each logit sees only the plots of its own class and of the baseline.",
    )
    scale: float | None = option(
        "For beta: the greatest possible value, such as 100. The default is 1.",
        Topic.RESPONSE,
        default=None,
        metavar="MAX",
    )
    order: str | Sequence[str] | None = option(
        "For ordinal: the classes from lowest to highest.",
        Topic.RESPONSE,
        default=None,
        kind=kinds.NAMES,
        metavar="A,B,C",
        details="Numbers and an ordered pandas category need none.",
    )
    zeros: bool = option(
        "Fit two parts: whether the response is above zero, and how much it is if so.",
        Topic.RESPONSE,
        default=False,
        details="The formula and the family are those of the second part.",
    )
    zeros_formula: str | None = option(
        "For two parts: the terms of the first, such as '~ elev'.",
        Topic.RESPONSE,
        default=None,
        metavar="F",
        details="By default, it has those of the formula.",
    )
    weights: str | None = option(
        "A column of relative precisions, such as plots' areas.",
        Topic.RESPONSE,
        default=None,
        metavar="COL",
        details="Each plot's nugget or dispersion is divided by its weight.",
    )
    error_sd: str | None = option(
        "A column of the SDs of known measurement errors, in the response's own units.",
        Topic.RESPONSE,
        default=None,
        metavar="COL",
    )
    noise: str | None = option(
        "Terms with which the nugget or dispersion changes, such as '~ height' or '~ C(county)'.",
        Topic.RESPONSE,
        default=None,
        metavar="F",
    )
    priors: Mapping[str, str] | _NoPriors = option(
        "Priors by parameter, as in `priors={'range': 'U(200,20000)'}`. The data set the rest.",
        Topic.INFERENCE,
        default=None,
        kind=kinds.PRIORS,
        metavar="NAME=SPEC",
        spelled="--prior",
    )

    def __post_init__(self) -> None:
        from ppdist.model.formula.summands import by_response
        from ppdist.model.parts import check_model

        given: Any = self.formula if isinstance(self.formula, list | tuple) else [self.formula]
        texts = [each for text in given for each in (by_response(text) if isinstance(text, str) else [text])]
        self.formula = texts[0] if len(texts) == 1 else texts
        if not isinstance(self.priors, Mapping | None):
            raise InputError(f"`priors=` must be a dictionary, such as {{'tau2': 'IG(2,10)'}}, not {self.priors!r}.")
        self.priors = dict(self.priors or {})
        check_model(self)
        if self.auto:
            from ppdist.model.auto.candidates import check_open_model

            check_open_model(self)

    def __repr__(self) -> str:
        arguments = [repr(self.formula)]
        for name, value in vars(self).items():
            if name == "knots" and not isinstance(value, int | str | None):
                arguments.append("knots=...")  # a table of coordinates is too long to show
            elif name != "formula" and value is not None and value is not False:
                arguments.append(f"{name}={value!r}")
        return f"Model({', '.join(arguments)})"


MODEL_OPTIONS = options_of(Model)
