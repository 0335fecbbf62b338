"""A fit in the groups of ArviZ."""

import importlib.metadata
from typing import Any

import numpy as np
import xarray as xr

from ppdist import defaults
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.prediction.at_plots.fitted import FitAtPlots, at_plots_quietly

_MOST_VALUES = 2**27  # draws × plots × outcomes of one group, which is 1 GiB. Beyond it, the chains are thinned.


def inference_data(fit: StoredFit) -> Any:
    chains, draws = fit.attributes["chains"], fit.attributes["draws"]
    values = 0 if fit.confidential else chains * draws * fit.attributes["plots"] * len(fit.model.designs)
    kept = np.arange(0, draws, 1 + values // _MOST_VALUES)
    groups: dict[str, Any] = {
        name: fit.groups[name].isel(draw=kept) for name in ("posterior", "sample_stats") if name in fit.groups
    }
    if not fit.confidential:
        thinned = fit.draws.take(np.add.outer(np.arange(chains) * draws, kept).ravel())
        at_plots = FitAtPlots(fit.model, thinned, fit.columns, defaults.SEED)
        groups |= _at_plots(at_plots, {"chain": np.arange(chains), "draw": kept})
    if not _has_arviz_before_1():
        return xr.DataTree.from_dict({f"/{name}": group for name, group in groups.items()})
    import arviz

    return arviz.InferenceData(**groups)


def _at_plots(fit: FitAtPlots, axes: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Several outcomes have one joint log likelihood at each plot, since a plot is left out whole."""
    outcomes = fit.model.loading.outcomes
    count = len(fit.columns.values)
    log_likelihood = np.empty((count, len(fit.draws)))
    replicates = np.empty((len(outcomes), *log_likelihood.shape))
    with at_plots_quietly():
        for rows, by_part in fit.runs():
            log_likelihood[rows] = np.sum([own.log_likelihood for own in by_part], axis=0)
            replicates[:, rows] = fit.replicates(rows, by_part)

    # A variable may not have the name of a dimension.
    names = [f"{name}_" if name in (*axes, "plot") else name for name in outcomes]
    coordinates = axes | {"plot": np.arange(count)}
    shape = [len(values) for values in coordinates.values()]

    def by_draw(variables: dict[str, Any]) -> xr.Dataset:
        return xr.Dataset(
            {name: ([*coordinates], each.T.reshape(shape)) for name, each in variables.items()}, coordinates
        )

    observed = {name: ("plot", values) for name, values in zip(names, fit.responses, strict=True)}
    return {
        "log_likelihood": by_draw({", ".join(names): log_likelihood}),
        "posterior_predictive": by_draw(dict(zip(names, replicates, strict=True))),
        "observed_data": xr.Dataset(observed, {"plot": coordinates["plot"]}),
    }


def _has_arviz_before_1() -> bool:
    try:
        return importlib.metadata.version("arviz").startswith("0.")
    except importlib.metadata.PackageNotFoundError:
        return False
