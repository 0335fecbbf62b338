"""The public view of a finished fit."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppdist.errors import InputError
from ppdist.inference import diagnostics
from ppdist.io.files import cleanup
from ppdist.io.files.location import Location, PathLike
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store


class Posterior:
    """A finished fit, as `fit` and `open_posterior` return it.

    It can be pickled. The pickle of a fit made without `store=` holds the whole store, and so works in any process.
    Any other pickle refers to its store, which must stay where it is.
    """

    def __init__(self, stored: StoredFit) -> None:
        self._stored = stored

    @property
    def store(self) -> str:
        """The path or URL of the Zarr store."""
        return self._stored.store.location.url

    @property
    def draws(self) -> xr.Dataset:
        """The parameters' draws, by `chain` and `draw`."""
        return self._stored.groups["posterior"].copy(deep=True)

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, SD, quantiles, effective sample sizes and rank R-hat."""
        return self._summary.copy()

    def notes(self) -> list[str]:
        """In plain words, any reason not to trust the fit. Empty when there is none."""
        return diagnostics.notes(self._summary, self._stored.model, self._stored.attributes)

    @property
    def log_marginal_likelihood(self) -> float | None:
        """Of a Laplace fit, and else None. A flat prior counts as a density of 1."""
        return self._stored.attributes.get("log_marginal_likelihood")

    @property
    def laplace_error(self) -> float | None:
        """Of a Laplace fit, and else None: its estimated distance from the exact posterior, in posterior SDs."""
        return self._stored.attributes.get("laplace_error")

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarise(parameter_draws(self._stored))

    def __getstate__(self) -> dict[str, Any]:
        if not cleanup.is_temporary(self.store):
            return vars(self)
        root = Path(self.store)
        files = {path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        return vars(self) | {"files": files}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        files = vars(self).pop("files", None)
        if files is not None and not (cleanup.is_temporary(self.store) and Path(self.store).exists()):
            self._stored = dataclasses.replace(self._stored, store=_unpacked(self._stored, files))

    def __repr__(self) -> str:
        facts, formula = self._stored.attributes, "; ".join(self._stored.model.formulas)
        return f"<Posterior of {formula!r}: {facts['chains']} chains of {facts['draws']} draws>"


_unpacked_stores: dict[tuple[str, str], Store] = {}


def _unpacked(fit: StoredFit, files: dict[str, bytes]) -> Store:
    """This process's own copy of another's temporary store. A worker that gets a fit many times writes it once."""
    key = fit.store.location.url, fit.fingerprint
    known = _unpacked_stores.get(key)
    if known is None or not cleanup.is_temporary(known.location.url):
        root = cleanup.lasting_folder() / fit.store.location.name
        for name, content in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
        _unpacked_stores[key] = Store(Location.of(root))
    return _unpacked_stores[key]


def parameter_draws(fit: StoredFit) -> dict[str, Any]:
    """(chain, draw) arrays, by their names in a summary."""
    model, draws = fit.model, fit.groups["posterior"]
    parameters: dict[str, Any] = {}
    for variable in model.parameters:
        values: Any = draws[variable].to_numpy()
        values = diagnostics.unwrapped(values) if variable == "angle" else values
        parameters |= {name: values[:, :, *place] for name, place in model.entries(variable).items()}
    if model.coefficient_names:
        beta = draws["beta"].to_numpy()
        parameters |= zip(model.coefficient_names, np.moveaxis(beta.reshape(*beta.shape[:2], -1), 2, 0), strict=True)
    return parameters


def open_posterior(store: PathLike) -> Posterior:
    """Open the store that `fit` wrote."""
    return Posterior(StoredFit.open(Store(Location.of(store))))


def stored_fit(posterior: Posterior | PathLike) -> StoredFit:
    """What lies behind a posterior, or behind the address of one."""
    if isinstance(posterior, Posterior):
        return posterior._stored
    try:
        location = Location.of(posterior)
    except InputError:
        raise InputError(f"Expected a Posterior or its store's path, not a {type(posterior).__name__}.") from None
    return StoredFit.open(Store(location))
