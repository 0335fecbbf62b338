"""Predictions at sites, as a CSV file."""

import pandas as pd
import xarray as xr

from ppdist.errors import InputError
from ppdist.io.delimited import content_of, write_delimited
from ppdist.io.location import Location
from ppdist.model.family import indexed
from ppdist.prediction.reducers import Summary

_SUFFIXES = (".csv", ".txt", ".gz", "")


def check_destination(out: str, sites: str, *, overwrite: bool) -> Location:
    """Earlier predictions are quick to make again, so they are replaced. Any other file needs `overwrite`."""
    location = Location.of(out)
    if location.suffix not in _SUFFIXES:
        raise InputError(f"Predictions are written as CSV, so {location.name} should end in .csv or .csv.gz.")
    if location.same_as(Location.of(sites)):
        raise InputError(f"{location} is the file of sites. Choose another name for the predictions.")
    if location.exists() and not overwrite and not _holds_predictions(location):
        raise InputError(
            f"{location} already exists, and holds no predictions. Choose another name, or use --overwrite."
        )
    return location


def _holds_predictions(location: Location) -> bool:
    content = content_of(location)
    header = (content or b"").partition(b"\n")[0].decode(errors="replace")
    columns = {name.strip('"\r').partition("[")[0] for name in header.split(",")}
    return not content or {variable.name for variable in Summary("").layout.variables} <= columns


def write_predictions(predictions: xr.Dataset, location: Location) -> None:
    """A variable by class, outcome or coefficient becomes a column for each, such as `mean[oak]`."""
    columns = {}
    for name in [*predictions.coords, *predictions.data_vars]:
        values = predictions[name]
        if values.dims == ("site",):
            columns[name] = values.to_numpy()
        elif values.ndim == 2:
            labels = (indexed(str(name), label) for label in values[values.dims[1]].to_numpy())
            columns |= zip(labels, values.to_numpy().T, strict=True)
    write_delimited(pd.DataFrame(columns), location)
