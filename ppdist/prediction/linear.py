"""From the fields at a block of sites to draws of the linear predictors, or of a quantity of the processes."""

import functools

import numpy as np

from ppdist.core.draws import mixing, noise
from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws
from ppdist.prediction.group_effects import GroupEffects
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.mixing import AddNoise, mixing_type
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import Mix, residual_type
from ppdist.prediction.unequal_noise import SitePrecisions


class LinearPredictors:
    """Composes η(s) = X(s) β + Z(s) w(s) for each draw, with a new observation's nugget if the quantity has one.

    The methods take the `fields` that the residual's kriging gives for a block of sites, and overwrite them. They also
    take the block's rows of `Sites.design`, and the keys of its places. They return (predictors, sites, draws) arrays.
    For a latent quantity, its labels take the place of the predictors.
    """

    def __init__(
        self, request: PredictionRequest, draws: Draws, seed: int, coupling: TemporalCoupling | None = None
    ) -> None:
        """With a `coupling`, the residual is correlated with that at the other time of a change."""
        model = request.model
        self._loading = model.loading
        self._predictand = request.predictand
        self._seed = seed
        self._coupling = coupling
        self._residual = residual_type(model)(request, draws)
        self._mixing = mixing_type(model)(model, draws)
        self._composition = self._predictand.composition(request, draws)
        self._nugget_roots = np.moveaxis(draws.nugget, 0, -1)  # (outcomes, outcomes, draws)
        self._nugget_sds = np.diagonal(draws.nugget, axis1=1, axis2=2).T  # (outcomes, draws)
        self._adds_nugget = request.needs.adds_nugget and self._nugget_sds.any()
        # A group's effect lasts, so both times of a change draw the same one.
        self._groups = GroupEffects(request.site_columns, draws, seed if coupling is None else coupling.seed)
        self._precisions = SitePrecisions.of(request.site_columns, draws)

    def precisions(self, design: Array) -> Array | None:
        """The sites' precisions in each draw, if their noise is unequal."""
        return None if self._precisions is None else self._precisions.by_draw(design)

    def draw(self, fields: Array, design: Array, keys: Array) -> Array:
        """Draw the linear predictors independently at each site."""
        add_noise = functools.partial(self._add_noise, keys)
        fields, mix = self._unmixed(fields, add_noise)
        self._residual.add_noise(fields, add_noise)
        return self.add_own_noise(self._compose(fields, design, mix), design, keys)

    def along(self, surfaces: Array, fields: Array, design: Array) -> Array:
        """The linear predictors with simulated `surfaces` in place of the residual's noise, and with no nugget."""

        def add_surface(values: Array, scales: Array, number: int) -> None:
            values += surfaces[number]

        fields, mix = self._unmixed(fields, add_surface)
        self._residual.add_surfaces(fields, surfaces[: fields.shape[1]], mix)
        return self._compose(fields, design, mix)

    def moments(self, fields: Array, design: Array, keys: Array) -> tuple[Array, Array]:
        """The means of the linear predictors given each draw, and their loads on the residual's standard normal noises.

        The loads are (noises, predictors, sites, draws). Both leave out the nugget, and are given a draw of a local A.
        """
        fields, mix = self._unmixed(fields, functools.partial(self._add_noise, keys))
        loads = self._residual.loads(fields, mix)
        means = self._compose(fields, design, mix)
        loads = [self._composition.spatial_effects(layers, design) for layers in loads]
        return means, np.reshape(loads, (len(loads), *means.shape))

    def add_own_noise(self, linear: Array, design: Array, keys: Array) -> Array:
        """Add in place what is independent between sites: unnamed groups' effects, known errors and the nugget."""
        self._groups.add_unnamed(linear, design, keys)
        errors = None if self._precisions is None else self._precisions.error_sds(design)
        if errors is not None:
            scales = np.repeat(errors[:, None].astype(linear.dtype), linear.shape[2], axis=1)
            noise.add_noise(linear[0], scales, keys, noise.stream_of(noise.derived_seed(self._seed, "errors")))
        if not self._adds_nugget:
            return linear
        is_correlated = self._loading.full_nugget
        target = np.zeros_like(linear) if is_correlated else linear
        for outcome, sds in enumerate(self._nugget_sds):
            scales = np.repeat(sds[None].astype(target.dtype), len(keys), axis=0)
            if self._precisions is not None:
                scales /= np.sqrt(self._precisions.by_draw(design))
            noise.add_noise(target[outcome], scales, keys, noise.stream_of(self._seed, noise.NUGGET, outcome))
        if is_correlated:
            mixing.mix_lower(target, (self._nugget_roots / self._nugget_sds).astype(target.dtype, "C"))
            linear += target
        return linear

    def _unmixed(self, fields: Array, add_noise: AddNoise) -> tuple[Array, Mix]:
        """The fields of the processes alone, and the function that combines their values at these sites."""
        fields, mixer = self._mixing.at(fields, add_noise)
        return fields, functools.partial(self._predictand.combine, mixer)

    def _add_noise(self, keys: Array, values: Array, scales: Array, process: int) -> None:
        if self._coupling is not None:
            shared, scales = self._coupling.split(process, scales)
            noise.add_noise(values, shared, keys, noise.stream_of(self._coupling.seed, noise.PROCESS, process))
        noise.add_noise(values, scales, keys, noise.stream_of(self._seed, noise.PROCESS, process))

    def _compose(self, fields: Array, design: Array, mix: Mix) -> Array:
        """The result that the fields' means give, with whatever has been added to them."""
        layers = self._residual.mean_layers(fields, mix)
        effects = self._composition.spatial_effects(layers, design)
        linear = self._composition.add_trends(effects, design)
        self._groups.add_named(linear, design)
        self._residual.attenuate(linear, fields, design)
        return linear
