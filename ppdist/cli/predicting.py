"""The commands that predict: at sites, at pixels, and for zones."""

from typing import Any

import ppdist
from ppdist.cli.building import command
from ppdist.cli.output_options import out_option
from ppdist.options import functions


@command(
    *functions.PREDICT,
    out_option("PRED.csv", "The sites' columns, then the predictions."),
    functions.OVERWRITE,
    loads="ppdist.jobs.predict",
)
def predict(sites: str, out: str, overwrite: bool, **arguments: Any) -> None:
    """Predict at the sites of a table."""
    from ppdist.io.files.results import predictions_file
    from ppdist.io.tables.predictions import write_predictions

    location = predictions_file(out, [sites], overwrite=overwrite)
    predictions = ppdist.predict(sites=sites, **arguments)
    write_predictions(predictions, location)
    predicted_sites = int(predictions["mean"].count("site").max())
    print(f"Predicted {predicted_sites:,} of {predictions.sizes['site']:,} sites: {location}")


@command(*functions.MAP, *functions.CLUSTER, loads="ppdist.jobs.map")
def map_(store: str, workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Predict at every valid pixel of the covariate rasters."""
    from ppdist.cli.output import map_text
    from ppdist.cluster.clients import running_on

    with running_on(workers, scheduler):
        mapped = ppdist.predict_raster(store=store, **arguments)
    print(map_text(mapped, store))


@command(
    *functions.TOTALS,
    functions.TOTALS_FILE,
    functions.OVERWRITE,
    *functions.CLUSTER,
    loads="ppdist.jobs.totals",
)
def totals(out: str | None, overwrite: bool, workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Sum the map over zones, with joint uncertainty: totals, means, and the area of each class."""
    from ppdist.cli.tables import totals_text
    from ppdist.cluster.clients import running_on
    from ppdist.io.files.results import totals_file
    from ppdist.io.stores.store import working_store
    from ppdist.io.tables.delimited import write_delimited

    location = None if out is None else totals_file(out, [arguments["zones"], arguments["cells"]], overwrite=overwrite)
    if location is not None and arguments["store"] is None:
        arguments["store"] = working_store(location).url
    with running_on(workers, scheduler):
        table = ppdist.predict_totals(**arguments)
    if location is not None:
        write_delimited(table, location)
    print(totals_text(table, location))


@command(
    *functions.PROPOSE,
    out_option("PLOTS.gpkg|.geojson|.csv", "The new plots, with what each is expected to gain."),
    functions.OVERWRITE,
    *functions.CLUSTER,
    loads="ppdist.jobs.propose",
)
def propose(
    posterior: str, out: str, overwrite: bool, workers: int | None, scheduler: str | None, **arguments: Any
) -> None:
    """Suggest new plots that most reduce the uncertainty of the map, or of the zones' totals."""
    from ppdist.cli.tables import proposal_text
    from ppdist.cluster.clients import running_on
    from ppdist.io.files.results import destination_file
    from ppdist.io.posterior import stored_fit
    from ppdist.io.vectors import point_files

    location = destination_file(out, point_files.SUFFIXES, [arguments["zones"], arguments["mask"]], overwrite=overwrite)
    opened = ppdist.open_posterior(posterior)
    with running_on(workers, scheduler):
        table = ppdist.propose(opened, **arguments)
    model = stored_fit(opened).model
    point_files.write_points(table, model.coords, model.space.crs, location)
    is_totals = arguments["goal"] == "totals" or (arguments["goal"] is None and arguments["zones"] is not None)
    print(proposal_text(table, location, is_totals=is_totals))
