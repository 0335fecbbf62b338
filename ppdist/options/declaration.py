"""The declaration of an option, from which its flag, its key in job files and its help all derive."""

import enum
from dataclasses import dataclass
from typing import Any

from ppdist.options.kinds import Kind


class Topic(enum.Enum):
    """The headings under which `--help` lists a command's options, in this order."""

    RESPONSE = "Formula and family"
    INPUTS = "Reading the inputs"
    SAMPLING = "The survey's design"
    PROCESS = "Spatial process and knots"
    KERNEL = "Correlation function"
    OUTCOMES = "Several outcomes, and varying coefficients"
    TIME = "Time"
    INFERENCE = "Priors and inference"
    ZONES = "Zones"
    QUANTITIES = "What to predict"
    GRID = "Grid and extent"
    VALIDATION = "Validation"
    OUTPUT = "Output"
    COMPUTING = "Computing"
    OTHER = "Other options"


@dataclass(frozen=True)
class Option:
    """One thing that a user can set.

    `help` may name other options as messages do (see `ppdist.errors`), and so reads well in every interface.
    """

    name: str  # of the Python argument
    kind: Kind
    help: str = ""
    topic: Topic = Topic.OTHER
    metavar: str | None = None  # what stands for the value in `--help`
    default: Any = None
    required: bool = False  # on the command line and in job files; a Python function may be more lenient
    positional: bool = False  # whether the command line takes the value without a flag
    spelled: str | None = None  # the flag, if it is not the name with dashes
    job_key: str | None = None  # the key in job files, if it is not the name
    details: str = ""  # sentences that follow `help` in Python's documentation, and are too long for `--help`

    @property
    def flag(self) -> str:
        """The flag, such as `--two-ranges`. A switch that is on by default has two, as in `--on/--off`."""
        return self.spelled or "--" + self.name.replace("_", "-")

    @property
    def key(self) -> str:
        """The key in job files."""
        return self.job_key or self.name
