"""Writing predictions at sites as a CSV file."""

import itertools

import pandas as pd
import xarray as xr

from ppdist.core.jit import Array
from ppdist.io.files.location import Location
from ppdist.io.tables.delimited import write_delimited
from ppdist.model.naming import indexed


def write_predictions(predictions: xr.Dataset, location: Location) -> None:
    """Write a row for each site.

    A variable by class, outcome or coefficient becomes a column for each, such as `mean[oak]`.
    """
    columns: dict[str, Array] = {}
    for name in [*predictions.coords, *predictions.data_vars]:
        values = predictions[name]
        if values.dims[:1] == ("site",):
            combinations = itertools.product(*(values[dim].to_numpy().tolist() for dim in values.dims[1:]))
            labels = (indexed(str(name), *map(str, combination)) for combination in combinations)
            columns |= zip(labels, values.to_numpy().reshape(len(values), -1).T, strict=True)
    write_delimited(pd.DataFrame(columns), location)
