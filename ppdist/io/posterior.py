"""The public view of a finished fit."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ppdist import defaults
from ppdist.errors import InputError, require_choice, whole_number
from ppdist.inference import diagnostics
from ppdist.io.choice import ATTRIBUTE, Choice
from ppdist.io.files import cleanup
from ppdist.io.files.location import Location, PathLike
from ppdist.io.inference_data import inference_data
from ppdist.io.notebook_view import notebook_view
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.model.two_part import PREFIXES
from ppdist.prediction.at_plots.fitted import FitAtPlots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREFIX_ADVICE = " The names of that part's priors begin with 'presence_'."


class Posterior:
    """A finished fit, as `fit` and `open_posterior` return it.

    It can be pickled. The pickle of a fit made without `store=` holds the whole store, and so works in any process.
    Any other pickle refers to its store, which must stay where it is.

    Parameters
    ----------
    stored
        The opened store, which is internal to ppdist. Get a posterior from `fit` or `open_posterior`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + 0.02 * plots["elev"] + np.sin(plots["x"] / 200) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=9)
    >>> posterior = ppdist.fit(model, plots, method="laplace", chains=1, draws=200)
    >>> posterior
    <Posterior of 'height ~ elev': 1 chains of 200 draws>
    >>> print(f"{posterior.summary().loc['beta[elev]', 'mean']:.2f}")
    0.02
    >>> posterior.draws["beta"].dims
    ('chain', 'draw', 'coefficient')
    >>> posterior.fitted().columns.tolist()
    ['x', 'y', 'height', 'elev', 'outcome', 'observed', 'mean', 'sd', 'q2.5', 'q97.5']
    >>> posterior.plot("residuals").savefig("residuals.png")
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

    def fitted(self) -> pd.DataFrame:
        """The expected response at each plot given all plots, on its own scale, beside what was `observed`.

        Like the next two tables, it has the columns that the fit read, and its index is the plot's position among those
        that the fit used. A plot has a row for each outcome or class.
        """
        return at_plots(self._stored).fitted()

    def spatial_effects(self) -> pd.DataFrame:
        """The whole spatial effect at each plot, with what the knots miss, on the scale of each linear predictor."""
        return at_plots(self._stored).spatial_effects()

    def residuals(self, seed: int = defaults.SEED) -> pd.DataFrame:
        """Randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right.

        Each plot is set among the fit's draws for it, weighted to leave that plot out. `pit` is the share of those
        below it, with ties broken at random by the `seed`, and `predicted` is their mean. With 1,000 draws, the
        `residual` of even a wild outlier is only about 3.3.
        """
        return at_plots(self._stored, whole_number("seed", seed, 0)).residuals()

    def plot(self, table: str = "residuals") -> "Figure":
        """Draw ``"fitted"``, ``"spatial_effects"`` or ``"residuals"``, as a Matplotlib figure."""
        from ppdist.drawing.plot_tables import DRAWINGS  # Matplotlib is slow to import

        require_choice("picture", table, DRAWINGS)
        model = self._stored.model
        return DRAWINGS[table](getattr(self, table)(), model.coords, model.space.geographic)

    def to_arviz(self) -> Any:
        """The fit as the installed ArviZ takes it: `InferenceData` before its version 1, and else a `DataTree`.

        Unless the fit is confidential, it has the plots' `log_likelihood` for `arviz.loo`, and their `observed_data`
        and `posterior_predictive`. The log likelihood of a transformed response is on the transformed scale.
        """
        return inference_data(self._stored)

    def notes(self) -> list[str]:
        """List, in plain words, any reasons not to trust the fit. The list is empty when there are none."""
        # If `auto` chose the process, it has tried what a note on sparse knots would advise.
        return self._notes(on_knots=not (self.choice and "process" in self.choice.options))

    def _notes(self, *, on_knots: bool) -> list[str]:
        fit = self._stored
        if not fit.inner:
            return diagnostics.notes(self._summary, fit.model, fit.attributes, on_knots=on_knots)
        of_parts = [
            f"In the {name} part: {note}" + (_PREFIX_ADVICE if PREFIXES[name] and "prior" in note else "")
            for name, part in fit.inner.items()
            for note in Posterior(part)._notes(on_knots=on_knots)
        ]
        return diagnostics.notes_on_response(fit.model, fit.attributes) + of_parts

    @property
    def choice(self) -> Choice | None:
        """What `auto` tried, or None if the model was given whole. Print it, or read its `trials` and `options`."""
        record = self._stored.attributes.get(ATTRIBUTE)
        return None if record is None else Choice.decode(record)

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log marginal likelihood, which is None after MCMC. A flat prior counts as a density of 1."""
        return self._stored.attributes.get("log_marginal_likelihood")

    @property
    def laplace_error(self) -> float | None:
        """A Laplace fit's estimated distance from the exact posterior, in posterior SDs. Other methods have None."""
        return self._stored.attributes.get("laplace_error")

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarise(parameter_draws(self._stored))

    def __getstate__(self) -> dict[str, Any]:
        """A temporary store goes when its process ends, so its files travel in the pickle."""
        if not cleanup.is_temporary(self.store):
            return vars(self)
        root = Path(self.store)
        files = {path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        return vars(self) | {"files": files}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        files = vars(self).pop("files", None)
        if files is None:
            return
        original_is_ours = cleanup.is_temporary(self.store) and Path(self.store).exists()
        if not original_is_ours:
            store = _unpacked(self._stored, files)
            inner = {
                name: dataclasses.replace(fit, store=store.inside(name)) for name, fit in self._stored.inner.items()
            }
            self._stored = dataclasses.replace(self._stored, store=store, inner=inner)

    def _repr_html_(self) -> str:
        return notebook_view(self._stored, self._summary, self.notes())

    def __repr__(self) -> str:
        attributes = self._stored.attributes
        formula = "; ".join(self._stored.model.formulas)
        return f"<Posterior of {formula!r}: {attributes['chains']} chains of {attributes['draws']} draws>"


# The copies that `_unpacked` has written, by the original store's URL and the fit's fingerprint.
_unpacked_stores: dict[tuple[str, str], Store] = {}


def _unpacked(fit: StoredFit, files: dict[str, bytes]) -> Store:
    """Write a pickled store's files to a temporary folder. A worker that gets a fit many times writes it once."""
    key = fit.store.location.url, fit.fingerprint
    copy = _unpacked_stores.get(key)
    if copy is None or not cleanup.is_temporary(copy.location.url):
        root = cleanup.lasting_folder() / fit.store.location.name
        for name, content in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
        _unpacked_stores[key] = Store(Location.of(root))
    return _unpacked_stores[key]


def at_plots(fit: StoredFit, seed: int = defaults.SEED, draws: int = defaults.SITE_DRAWS) -> FitAtPlots:
    """The fit at its own plots, with at most this many of its draws."""
    return FitAtPlots(fit.model, fit.draws.thin(min(draws, len(fit.draws))), fit.columns, seed)


def parameter_draws(fit: StoredFit) -> dict[str, Any]:
    """The draws of each scalar parameter as a (chain, draw) array, by the parameter's name in a summary."""
    if fit.inner:
        by_part = {PREFIXES[name]: parameter_draws(part) for name, part in fit.inner.items()}
        return {prefix + name: values for prefix, own in by_part.items() for name, values in own.items()}
    model = fit.model
    draws = fit.groups["posterior"]
    parameters: dict[str, Any] = {}
    for variable in model.parameters:
        values: Any = draws[variable].to_numpy()
        if variable == "angle":
            values = diagnostics.unwrapped(values)
        parameters |= {name: values[:, :, *place] for name, place in model.entries(variable).items()}
    if model.coefficient_names:
        beta = draws["beta"].to_numpy()
        by_coefficient = np.moveaxis(beta.reshape(*beta.shape[:2], -1), 2, 0)
        pairs = zip(model.coefficient_names, by_coefficient, strict=True)
        parameters |= itertools.compress(pairs, model.penalties.is_reported)
    return parameters


def open_posterior(store: PathLike) -> Posterior:
    """Open the store that `fit` wrote.

    Parameters
    ----------
    store
        The path or URL of a finished fit's Zarr store.

    Returns
    -------
    The same `Posterior` that `fit` returned.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + 0.02 * plots["elev"] + np.sin(plots["x"] / 200) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=9)
    >>> fitted = ppdist.fit(model, plots, method="laplace", chains=1, draws=200, store="fit.zarr")
    >>> opened = ppdist.open_posterior("fit.zarr")
    >>> opened.summary().equals(fitted.summary())
    True
    """
    return Posterior(StoredFit.open(Store(Location.of(store))))


def stored_fit(posterior: Posterior | PathLike) -> StoredFit:
    """The opened store of a `Posterior`, or of the path or URL that a user gave in its place."""
    if isinstance(posterior, Posterior):
        return posterior._stored
    try:
        location = Location.of(posterior)
    except InputError:
        raise InputError(f"Expected a Posterior or its store's path, not a {type(posterior).__name__}.") from None
    return StoredFit.open(Store(location))
