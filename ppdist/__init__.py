"""Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ppdist.errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from ppdist.assess.comparison import compare
    from ppdist.assess.scoreboard import Validation
    from ppdist.assess.validation import validate
    from ppdist.io.posterior import Posterior, open_posterior
    from ppdist.jobs.effects import Effects, effects
    from ppdist.jobs.fit import fit
    from ppdist.jobs.map import predict_raster
    from ppdist.jobs.predict import predict
    from ppdist.jobs.propose import propose
    from ppdist.jobs.totals import predict_totals
    from ppdist.model.spec import Model
    from ppdist.report.page import write_report

__version__ = "0.1.0"
__all__ = [
    "Effects",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "Posterior",
    "Validation",
    "compare",
    "effects",
    "fit",
    "open_posterior",
    "predict",
    "predict_raster",
    "predict_totals",
    "propose",
    "validate",
    "write_report",
]

# The module of each name that is imported on first use, so that `ppdist --help` waits for no heavy library.
_MODULES = {
    "Effects": "ppdist.jobs.effects",
    "Model": "ppdist.model.spec",
    "Posterior": "ppdist.io.posterior",
    "Validation": "ppdist.assess.scoreboard",
    "compare": "ppdist.assess.comparison",
    "effects": "ppdist.jobs.effects",
    "fit": "ppdist.jobs.fit",
    "open_posterior": "ppdist.io.posterior",
    "predict": "ppdist.jobs.predict",
    "predict_raster": "ppdist.jobs.map",
    "predict_totals": "ppdist.jobs.totals",
    "propose": "ppdist.jobs.propose",
    "validate": "ppdist.assess.validation",
    "write_report": "ppdist.report.page",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'ppdist' has no attribute {name!r}")
    return getattr(_import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
