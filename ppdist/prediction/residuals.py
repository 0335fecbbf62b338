"""What the knots miss of the processes: what it adds at new sites, and how it is simulated for a total.

There is a class for each form of covariance that `model.process.residual` can name, with a line in `RESIDUALS`.

The *fields* of a block of sites are what the residual's own `kriging` gives there. Their first entry always holds the
(processes, sites, draws) conditional means. The methods that take them may overwrite them.
"""

import itertools
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.attenuated import LOGISTIC_PRECISION, AttenuatedMoments
from ppdist.prediction.integration.by_process import ConditionalsByProcess
from ppdist.prediction.integration.conditionals import Conditionals
from ppdist.prediction.integration.from_knots import KnotConditionals
from ppdist.prediction.integration.from_plots import PlotConditionals
from ppdist.prediction.integration.moments import Moments
from ppdist.prediction.kriging.by_process import KrigingByProcess
from ppdist.prediction.kriging.direct import Kriging
from ppdist.prediction.kriging.nearby import NearbyKriging
from ppdist.prediction.kriging.on_knots import KnotKriging
from ppdist.prediction.mixing import AddNoise
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.surfaces import Surfaces

Mix = Callable[[Array], Array]  # turns (processes, sites, draws) values into the layers', and may overwrite them


class Residual:
    """A residual that adds independent noise to each process at each new site. Its fields are (means, scales)."""

    is_simulated: ClassVar[bool] = True  # whether a total draws it jointly over all pixels
    # Whether the fit takes it for white noise at the plots, so that the estimate absorbs its local mean.
    is_absorbed: ClassVar[bool] = False
    vanishes_at_plots: ClassVar[bool] = False  # whether each plot is a knot
    conditionals: ClassVar[type[Conditionals]] = KnotConditionals  # the counterpart of `kriging`, for integration

    def __init__(self, request: PredictionRequest, draws: Draws) -> None:
        self._adds_noise = True

    @staticmethod
    def kriging(
        request: PredictionRequest, draws: Draws, tolerance: float | None, surfaces: Surfaces | None
    ) -> Kriging:
        """What evaluates the fields, to within `tolerance` predictive SDs, or exactly if that is None.

        For a total, `surfaces` are the simulated ones, which have already been taken off the knot values in `draws`.
        """
        return KnotKriging.of(request.model, draws, tolerance, request.description.size)

    @staticmethod
    def moments_type(request: PredictionRequest) -> type[Moments]:
        """What turns the `conditionals` into moment fields."""
        return Moments

    def mean_layers(self, fields: Array, mix: Mix) -> Array:
        """The (layers, sites, draws) conditional means."""
        return mix(fields[0])

    def add_noise(self, fields: Array, add: AddNoise) -> None:
        """Add to the fields' means a draw of the residual that is independent from site to site, as a map needs."""
        if self._adds_noise:
            for process, (means, scales) in enumerate(zip(*fields, strict=True)):
                add(means, scales, process)

    def add_surfaces(self, fields: Array, surfaces: Array, mix: Mix) -> None:
        """Add to the fields' means the (processes, sites, draws) simulated surfaces, as a total needs."""
        fields[0] += surfaces

    def loads(self, fields: Array, mix: Mix) -> list[Array]:
        """For each standard normal noise that `add_noise` would draw, the (layers, sites, draws) loads on it."""
        scales = fields[1]
        selectors = np.eye(len(scales), dtype=fields.dtype)[..., None, None] * self._adds_noise
        return [mix(selector * scales) for selector in selectors]

    def attenuate(self, linear: Array, fields: Array, design: Array) -> None:
        """Adjust the (predictors, sites, draws) linear predictors, in place, for a residual that is not drawn."""


class OmittedResidual(Residual):
    """The plain predictive process has no residual, and neither has a model without a process."""

    is_simulated = False

    def __init__(self, request: PredictionRequest, draws: Draws) -> None:
        # The scales are zero, unless a nugget has been folded into them.
        self._adds_noise = any(process.tau2.any() for process in draws.processes)


class DiagonalResidual(Residual):
    """The modified predictive process restores the missed variance as white noise (Finley et al. 2009)."""

    is_absorbed = True


class DenseResidual(Residual):
    """The full process has a knot at each plot, so its residual is the error of kriging from all plots."""

    vanishes_at_plots = True


class AveragedResidual(DiagonalResidual):
    """A diagonal residual that is averaged out of each class's odds, because separate logits were fitted to those."""

    is_simulated = False

    def __init__(self, request: PredictionRequest, draws: Draws) -> None:
        self._adds_noise = request.is_latent
        self._loading = request.model.loading
        self._mixing = np.ascontiguousarray(np.moveaxis(draws.mixing, 0, -1))  # (classes, size, size, draws)

    @staticmethod
    def moments_type(request: PredictionRequest) -> type[Moments]:
        return Moments if request.is_latent else AttenuatedMoments

    def attenuate(self, linear: Array, fields: Array, design: Array) -> None:
        if not self._adds_noise:
            linear /= np.sqrt(1 + LOGISTIC_PRECISION * self._variances(fields[1], design))

    def _variances(self, scales: Array, design: Array) -> Array:
        """The (classes, sites, draws) variance that the knots miss in each class's linear predictor."""
        size = len(self._loading.class_layers)
        multipliers = self._loading.multipliers([design])[0, :size].T.astype(scales.dtype)  # (sites, size)
        variances = []
        for j, class_scales in enumerate(scales.reshape(-1, size, *scales.shape[1:])):
            if self._loading.correlated:
                loads = np.tensordot(multipliers, self._mixing[j].astype(scales.dtype), 1).swapaxes(0, 1)
            else:
                loads = multipliers.T[..., None]
            variances.append(np.square(class_scales * loads).sum(axis=0))
        return np.array(variances)


class SparseResidual(Residual):
    """A residual that is kriged from the nearest plots.

    Its fields are of the layers, and need no mixing: their means, and then the columns of their covariance's root.
    """

    conditionals = PlotConditionals

    @staticmethod
    def kriging(
        request: PredictionRequest, draws: Draws, tolerance: float | None, surfaces: Surfaces | None
    ) -> Kriging:
        return NearbyKriging(request.model, draws, tolerance, surfaces)

    def mean_layers(self, fields: Array, mix: Mix) -> Array:
        return fields[0]

    def add_noise(self, fields: Array, add: AddNoise) -> None:
        means = fields[0]
        for column, layer in itertools.combinations_with_replacement(range(len(means)), 2):
            add(means[layer], fields[1 + column, layer], column)

    def add_surfaces(self, fields: Array, surfaces: Array, mix: Mix) -> None:
        fields[0] += mix(surfaces)

    def loads(self, fields: Array, mix: Mix) -> list[Array]:
        return list(fields[1:])


class DrawnResiduals(Residual):
    """The sparse residuals of several processes, in a family that draws those at the plots' sites."""

    conditionals = ConditionalsByProcess

    @staticmethod
    def kriging(
        request: PredictionRequest, draws: Draws, tolerance: float | None, surfaces: Surfaces | None
    ) -> Kriging:
        return KrigingByProcess(request.model, draws, tolerance, surfaces)


RESIDUALS: dict[str, type[Residual]] = {
    "omitted": OmittedResidual,
    "diagonal": DiagonalResidual,
    "sparse": SparseResidual,
    "dense": DenseResidual,
}


def residual_type(model: FrozenModel) -> type[Residual]:
    if model.process.is_local and not model.family.is_conjugate and len(model.loading.layers) > 1:
        return DrawnResiduals
    return AveragedResidual if model.averages_residual else RESIDUALS[model.process.residual]
