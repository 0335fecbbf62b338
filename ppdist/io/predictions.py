"""Predictions at sites, as a CSV file."""

import pandas as pd
import xarray as xr

from ppdist.errors import InputError
from ppdist.io.delimited import content_of, write_delimited
from ppdist.io.location import Location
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
    return not content or content.partition(b"\n")[0].endswith(",".join(["", *Summary().variables]).encode())


def write_predictions(predictions: xr.Dataset, location: Location) -> None:
    names = [*predictions.coords, *predictions.data_vars]
    write_delimited(pd.DataFrame({name: predictions[name].to_numpy() for name in names}), location)
