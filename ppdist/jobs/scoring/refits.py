"""The models that are fitted without a fold of the plots."""

from ppdist.io.model_arguments import model_arguments
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.distributions import stem
from ppdist.model.spec import MODEL_OPTIONS, Model
from ppdist.model.two_part import PREFIXES
from ppdist.options.declaration import Topic

# The options that keep their meaning in a model without a spatial process.
_NON_SPATIAL_OPTIONS = (*(option.name for option in MODEL_OPTIONS if option.topic is Topic.RESPONSE), "nugget")


def model_for_refit(fit: StoredFit, *, spatial: bool) -> Model:
    """The fit's model, for fitting to other plots. If not `spatial`, it is the same regression without the process."""
    arguments = model_arguments(fit)
    if spatial and fit.model.process.spatial:
        return Model(**arguments)
    parameters = {
        PREFIXES[part] + name for part, model in fit.model.submodels.items() for name in _non_spatial_parameters(model)
    }
    priors = {name: text for name, text in arguments["priors"].items() if stem(name) in parameters}
    return Model(process="none", priors=priors, **{name: arguments[name] for name in _NON_SPATIAL_OPTIONS})


def _non_spatial_parameters(model: FrozenModel) -> list[str]:
    return ["beta", "Psi", *model.own_parameters.positions, *model.groups.dimensions, *model.penalties.dimensions]
