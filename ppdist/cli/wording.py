"""Putting a message in the terms of the command that prints it. `ppdist.errors` says how messages name options."""

from collections.abc import Sequence

from ppdist.jobs import job_keys
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options import functions
from ppdist.options.declaration import Option
from ppdist.options.spelling import Spelling, as_job_key, flag_spellings, respell

# A message may name an option of another command, as a summary does when it advises a different fit.
# Where commands spell one name differently, the last of these holds.
_ALL_FLAGS = flag_spellings(
    [
        *functions.REPORT,
        *functions.COMPARE,
        *functions.PROPOSE,
        *functions.VALIDATE,
        *functions.TOTALS,
        *functions.MAP,
        *functions.PREDICT,
        *functions.FIT,
        *functions.CLUSTER,
        *MODEL_OPTIONS,
    ]
)
_JOB_KEYS = {
    option.name: Spelling(option, as_job_key)
    for section in (*job_keys.SECTIONS.values(), *job_keys.CLUSTERS.values())
    for option in section
}


def with_flags(message: str, command_options: Sequence[Option] = ()) -> str:
    """Name the options in a message by their flags. The running command's own spelling comes first."""
    return respell(message, _ALL_FLAGS | flag_spellings(command_options))


def with_job_keys(message: str, command_options: Sequence[Option] = ()) -> str:
    """Name the options in a message by their keys in a job file, and those that have no key by their flags."""
    return respell(message, _ALL_FLAGS | _JOB_KEYS | flag_spellings(command_options))
