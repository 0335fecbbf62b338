"""Where a result that is one file may go."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ppdist.errors import InputError, flag
from ppdist.io.files.content import content_of
from ppdist.io.files.location import Location, PathLike, split_part
from ppdist.io.files.writable import require_writable

HEADLINE_TOTALS = ("area", "mapped_share", "total", "total_q2.5", "total_q97.5", "mean", "mean_q2.5", "mean_q97.5")


def destination_file(
    name: PathLike,
    suffixes: Sequence[str],
    inputs: Iterable[object] = (),
    *,
    overwrite: bool,
    is_ours: Callable[[Location], bool] = lambda location: False,
) -> Location:
    """The place for a result, checked to be writable before any work is done.

    An input is never replaced. Any other file needs `overwrite`, unless it `is_ours`: an earlier result.
    """
    location, overwrite = Location.of(name), flag("overwrite", overwrite)
    if location.suffix not in suffixes:
        raise InputError(f"{location.name} should end in {' or '.join(filter(None, suffixes))}.")
    if any(isinstance(each, str) and each and location.same_as(split_part(each)[0]) for each in inputs):
        raise InputError(f"{location} is one of the inputs. Choose another name.")
    if location.exists() and not location.is_file():
        raise InputError(f"{location} is a folder. Choose another name.")
    if location.exists() and not (overwrite or is_ours(location)):
        raise InputError(f"{location} already exists. Choose another name, or use --overwrite.")
    require_writable(location)
    return location


def _table_file(
    kinds: Sequence[Sequence[str]], name: PathLike, inputs: Iterable[object], *, overwrite: bool
) -> Location:
    """For a CSV file. One that has any of these sets of columns is an earlier result of the same kind."""

    def is_ours(location: Location) -> bool:
        header = (content := content_of(location)).partition(b"\n")[0].decode(errors="replace")
        names = {each.strip('"\r').partition("[")[0] for each in header.split(",")}
        return not content or any(names.issuperset(columns) for columns in kinds)

    return destination_file(name, (".csv", ".txt", ".gz", ""), inputs, overwrite=overwrite, is_ours=is_ours)


predictions_file = partial(_table_file, [("mean", "sd", "q2.5", "q50", "q97.5")])
totals_file = partial(_table_file, [HEADLINE_TOTALS])
scores_file = partial(_table_file, [("outcome", "observed", score) for score in ("crps", "log_score")])
