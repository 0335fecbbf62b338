"""Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ppdist.errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from ppdist.io.posterior import Posterior, open_posterior
    from ppdist.jobs.fitting import fit
    from ppdist.jobs.mapping import predict_raster
    from ppdist.jobs.points import predict
    from ppdist.model.spec import Model

__version__ = "0.1.0"
__all__ = [
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "Posterior",
    "fit",
    "open_posterior",
    "predict",
    "predict_raster",
]

# Imported on first use, so that `ppdist --help` does not wait for Dask, Numba and GDAL.
_HOMES = {
    "Model": "ppdist.model.spec",
    "Posterior": "ppdist.io.posterior",
    "fit": "ppdist.jobs.fitting",
    "open_posterior": "ppdist.io.posterior",
    "predict": "ppdist.jobs.points",
    "predict_raster": "ppdist.jobs.mapping",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppdist' has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
