"""From the processes' fields at a block of sites to draws of the linear predictors, or of the varying coefficients."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.draws import mixing, noise
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.local_mixing import LocalMixing
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.request import COEFFICIENTS, CORRELATION, PredictionRequest

_Mix = Callable[[Array], Array]  # from the processes to the layers, in place
_LOGISTIC_PRECISION = (16 * 3**0.5 / (15 * np.pi)) ** 2  # of the normal whose distribution function is closest to expit
_FLOAT32_SPAN = 500  # a trend of more SDs than this is added in float64


@dataclass(frozen=True)
class _Trend:
    """β's draws as Q R. In (X R') Q' nothing cancels, even with covariates in the millions, so float32 will do."""

    rotation: Array
    coefficients: Array
    float32_limit: float

    @classmethod
    def of(cls, beta: Array, sd: float, *, offset: bool) -> "_Trend":
        orthonormal, rotation = np.linalg.qr(np.column_stack([beta, np.ones((len(beta), int(offset)))]))
        # Without a nugget: a predictor on a link's scale is seldom known to better than 0.05.
        return cls(rotation, orthonormal.T.copy(), _FLOAT32_SPAN * (sd or 0.05) * np.sqrt(len(beta)))


class LinearPredictors:
    def __init__(
        self, request: PredictionRequest, draws: Draws, seed: int, tie: TemporalCoupling | None = None
    ) -> None:
        self._tie = tie
        self._subject, self._draws, self._seed, self._loading = request, draws, seed, request.model.loading
        folded = sum(each.tau2.mean() for each in draws.processes)
        self._averaging = request.model.averages_residual and not request.is_latent
        self._noisy = (request.model.process.keeps_residual or folded > 0) and not self._averaging
        self._mixing = np.ascontiguousarray(np.moveaxis(draws.mixing, 0, -1))
        self._nugget_sds = np.diagonal(draws.nugget, axis1=1, axis2=2).T * request.needs.adds_nugget
        self._trends, self._spans = [], []
        for j, span in enumerate(self._loading.coefficient_spans if request.designs else ()):
            outcome = self._loading.outcome_of(j)
            sd = np.sqrt(np.square(draws.nugget[:, outcome]).sum(axis=1).mean() + folded)
            self._trends.append(
                _Trend.of(draws.beta[:, span], sd, offset=request.uses_offset(request.designs[outcome]))
            )
            self._spans.append(request.spans[outcome])

    def __call__(self, fields: Array, design: Array, keys: Array) -> Array:
        """(predictors, sites, draws), from the fields' (2, processes, sites, draws), which it overwrites.

        The field of a local process is its layers' own, and has a column of their root in place of each scale.
        """
        fields, mixed = self._mixer(fields, keys)
        layers, scales = fields[:2]
        if self._subject.model.process.is_local:
            for k, layer in itertools.combinations_with_replacement(range(len(layers)), 2):
                self._add_noise(layers[layer], fields[1 + k, layer], keys, k)
        else:
            for k in range(len(layers) if self._noisy else 0):
                self._add_noise(layers[k], scales[k], keys, k)
        return self.with_nugget(self._noiseless(fields, design, mixed), keys)

    def along(self, surfaces: Array, fields: Array, design: Array, keys: Array) -> Array:
        """With the processes' simulated surfaces in place of the fields' noise, and no nugget."""
        fields, mixed = self._mixer(fields, keys)
        fields[0] += mixed(surfaces) if self._subject.model.process.is_local else surfaces
        return self._noiseless(fields, design, mixed)

    def moments(self, fields: Array, design: Array, keys: Array) -> tuple[Array, Array]:
        """Without any noise but that of a local A: the predictors, and their (processes, predictors, sites, draws)
        loads on the fields'."""
        fields, mixed = self._mixer(fields, keys)
        if self._subject.model.process.is_local:
            columns = list(fields[1:])
        else:
            units = np.eye(len(fields[1]), dtype=fields.dtype)[..., None, None] * self._noisy
            columns = [mixed(unit * fields[1]) for unit in units]
        means = self._noiseless(fields, design, mixed)
        columns = columns if self._subject.is_latent else [self._loaded(each, design) for each in columns]
        return means, np.reshape(columns, (len(columns), *means.shape))

    def _mixer(self, fields: Array, keys: Array) -> tuple[Array, _Mix]:
        """The processes' own fields, and what turns those into layers."""
        if not self._draws.entries:
            return fields, self._mixed
        count = len(self._draws.processes)
        for k in range(count, fields.shape[1]):
            self._add_noise(fields[0, k], fields[1, k], keys, k)
        local = LocalMixing.of(self._draws, fields[0, count:])
        return fields[:, :count], (lambda _: local.correlations()) if self._subject.quantity == CORRELATION else local

    def _noiseless(self, fields: Array, design: Array, mixed: _Mix) -> Array:
        layers = fields[0] if self._subject.model.process.is_local else mixed(fields[0])
        if self._subject.is_latent:
            return layers + self._varying_means()[:, None] if self._subject.quantity == COEFFICIENTS else layers
        return self._with_trend(layers, fields[1], design)

    def _add_noise(self, values: Array, scales: Array, keys: Array, process: int) -> None:
        if self._tie is not None:
            shared, scales = self._tie.split(process, scales)
            noise.add_noise(values, shared, keys, noise.stream_of(self._tie.seed, noise.PROCESS, process))
        noise.add_noise(values, scales, keys, noise.stream_of(self._seed, noise.PROCESS, process))

    def _mixed(self, values: Array) -> Array:
        """From the processes to the layers, in place."""
        for group, lower in zip(self._loading.groups if self._loading.correlated else (), self._mixing, strict=False):
            mixing.mix_lower(values[group], lower.astype(values.dtype))
        return values

    def _with_trend(self, layers: Array, scales: Array, design: Array) -> Array:
        rotated = [design[:, span] @ trend.rotation.T for span, trend in zip(self._spans, self._trends, strict=True)]
        linear = self._loaded(layers, design)
        for j, (trend, own) in enumerate(zip(self._trends, rotated, strict=True)):
            if np.abs(own).max(initial=0.0) > trend.float32_limit:
                linear = linear.astype(np.float64, copy=False)
            blas.add_product(linear[j], own.astype(linear.dtype), trend.coefficients.astype(linear.dtype))
        if self._averaging:
            linear /= np.sqrt(1 + _LOGISTIC_PRECISION * self._missed(scales, design))
        return linear

    def _missed(self, scales: Array, design: Array) -> Array:
        """The variance that the knots miss in each class's predictor."""
        loading, size = self._loading, len(self._loading.class_layers)
        factors, found = loading.multipliers([design])[0, :size].T.astype(scales.dtype), []
        for j, own in enumerate(scales.reshape(-1, size, *scales.shape[1:])):
            loads = factors.T[..., None]
            if loading.correlated:
                loads = np.tensordot(factors, self._mixing[j].astype(scales.dtype), 1).swapaxes(0, 1)
            found.append(np.square(own * loads).sum(axis=0))
        return np.array(found)

    def _varying_means(self) -> Array:
        spans, loading = self._loading.coefficient_spans, self._loading
        return self._draws.beta.T[[spans[layer.predictor].start + loading.column_of(layer) for layer in loading.layers]]

    def _loaded(self, layers: Array, design: Array) -> Array:
        """Z w."""
        if self._loading.spatial and not self._loading.varying:
            return layers
        linear = np.zeros((len(self._trends), *layers.shape[1:]), layers.dtype)
        for layer, values in zip(self._loading.layers, layers, strict=True):
            factors = design[:, self._spans[layer.predictor].start + self._loading.column_of(layer)]
            mixing.add_scaled(linear[layer.predictor], values, factors.astype(layers.dtype))
        return linear

    def with_nugget(self, linear: Array, keys: Array) -> Array:
        if self._subject.is_latent or not self._nugget_sds.any():
            return linear
        out = np.zeros_like(linear) if self._loading.full_nugget else linear
        for j, sds in enumerate(self._nugget_sds):
            scales = np.repeat(sds[None].astype(out.dtype), len(keys), axis=0)
            noise.add_noise(out[j], scales, keys, noise.stream_of(self._seed, noise.NUGGET, j))
        if self._loading.full_nugget:
            mixing.mix_lower(out, (np.moveaxis(self._draws.nugget, 0, -1) / self._nugget_sds).astype(out.dtype, "C"))
            linear += out
        return linear
