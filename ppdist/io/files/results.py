"""Checking the destination of a result that is a single file, such as a table or a report."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ppdist.errors import InputError, flag
from ppdist.io.files.content import content_of
from ppdist.io.files.location import Location, PathLike, split_part
from ppdist.io.files.writable import require_writable

# The main columns of a table of totals.
HEADLINE_TOTALS = ("area", "mapped_share", "total", "total_q2.5", "total_q97.5", "mean", "mean_q2.5", "mean_q97.5")
_TABLE_SUFFIXES = (".csv", ".txt", ".gz", "")


def destination_file(
    name: PathLike,
    suffixes: Sequence[str],
    inputs: Iterable[object] = (),
    *,
    overwrite: bool,
    is_ours: Callable[[Location], bool] = lambda location: False,
) -> Location:
    """The place for a result, checked to have one of `suffixes` and to be writable before any work is done.

    None of the job's `inputs` is ever replaced. Any other file needs `overwrite`, unless `is_ours` recognises it as an
    earlier result.
    """
    location = Location.of(name)
    overwrite = flag("overwrite", overwrite)
    if location.suffix not in suffixes:
        raise InputError(f"{location.name} should end in {' or '.join(filter(None, suffixes))}.")
    input_files = (split_part(source)[0] for source in inputs if isinstance(source, str) and source)
    if any(location.same_as(file) for file in input_files):
        raise InputError(f"{location} is one of the inputs. Choose another name.")
    if location.exists():
        if not location.is_file():
            raise InputError(f"{location} is a folder. Choose another name.")
        if not (overwrite or is_ours(location)):
            raise InputError(f"{location} already exists. Choose another name, or use `overwrite=True`.")
    require_writable(location)
    return location


def predictions_file(name: PathLike, inputs: Iterable[object], *, overwrite: bool) -> Location:
    """The place for a CSV file of predictions, which may replace an earlier one."""
    is_ours = partial(_is_earlier_table, [("mean", "sd", "q2.5", "q50", "q97.5")])
    return destination_file(name, _TABLE_SUFFIXES, inputs, overwrite=overwrite, is_ours=is_ours)


def totals_file(name: PathLike, inputs: Iterable[object], *, overwrite: bool) -> Location:
    """The place for a CSV file of totals, which may replace an earlier one."""
    is_ours = partial(_is_earlier_table, [HEADLINE_TOTALS])
    return destination_file(name, _TABLE_SUFFIXES, inputs, overwrite=overwrite, is_ours=is_ours)


def scores_file(name: PathLike, inputs: Iterable[object], *, overwrite: bool) -> Location:
    """The place for a CSV file of the plots' validation scores, which may replace an earlier one."""
    is_ours = partial(_is_earlier_table, [("outcome", "observed", "crps"), ("outcome", "observed", "log_score")])
    return destination_file(name, _TABLE_SUFFIXES, inputs, overwrite=overwrite, is_ours=is_ours)


def effects_file(name: PathLike, *, overwrite: bool) -> Location:
    """The place for a CSV file of effects, which may replace an earlier one."""
    is_ours = partial(_is_earlier_table, [("kind", "outcome", "covariate", "mean", "q2.5")])
    return destination_file(name, _TABLE_SUFFIXES, overwrite=overwrite, is_ours=is_ours)


def picture_file(name: PathLike, *, overwrite: bool) -> Location:
    return destination_file(name, (".png", ".pdf", ".svg"), overwrite=overwrite)


def _is_earlier_table(column_sets: Sequence[Sequence[str]], location: Location) -> bool:
    """Whether a CSV file is empty, or has every column of one of the sets. A label in brackets is ignored."""
    content = content_of(location)
    if not content:
        return True
    header = content.partition(b"\n")[0].decode(errors="replace")
    names = {cell.strip('"\r').partition("[")[0] for cell in header.split(",")}
    return any(names.issuperset(columns) for columns in column_sets)
