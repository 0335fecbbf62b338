"""The posterior draws that prediction composes. Chains are pooled, and a parameter that the model lacks is zero.

A *layer* is a spatial effect in the model: that of an outcome, of a class, or of a varying coefficient. The layers are
w(s) = A v(s), where the *processes* v are independent and A is lower triangular (a linear model of coregionalisation).
In a factor model, A is a full matrix with fewer columns than rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.core.draws.mixing import mix_lower_by_draw
from ppdist.core.jit import Array
from ppdist.model import group_layout, penalties
from ppdist.model.families.parameter import NUGGET
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import TrainingData
from ppdist.model.variation import Variation
from ppdist.model.variation.dynamic import Dynamic
from ppdist.model.variation.factors import LOADINGS, Factors
from ppdist.model.variation.local_covariance import LocalCovariance
from ppdist.solver.basis import KnotBasis

_JITTER = 1e-13  # relative, on a diagonal: some hundreds of rounding errors, enough for a correlation that is 1


@dataclass(frozen=True)
class ProcessDraws:
    """The draws of one latent process, scaled to what it adds to its own layer."""

    knot_values: Array  # (draws, knots)
    sigma2: Array  # (draws,): its variance
    kernel: Array  # (draws, parameters): the kernel's parameters
    tau2: Array  # (draws,): the variance of a nugget that is drawn together with its residual, or else zero
    knots: Array | None = None  # (draws, axes, knots), if each draw has its own

    def __len__(self) -> int:
        return len(self.tau2)

    def take(self, indices: Array) -> "ProcessDraws":
        return replace(self, **_taken(self, indices))

    def basis(self, model: FrozenModel, draw: int) -> KnotBasis:
        """The whitened basis of the knots at one draw's kernel parameters."""
        knots = model.knot_points if self.knots is None else self.knots[draw]
        return KnotBasis.at(model.kernel, knots, self.kernel[draw])


@dataclass(frozen=True)
class Draws:
    """The draws of all parameters and processes of a model."""

    beta: Array  # (draws, coefficients of all predictors)
    processes: list[ProcessDraws]
    mixing: Array  # (draws, groups, size, size): the diagonal blocks of A, with columns scaled to a unit diagonal
    nugget: Array  # (draws, outcomes, outcomes): the Cholesky factor of the nugget's covariance
    parameters: Array  # (draws, entries): the response's own, as `OwnParameters` lists them
    plots: TrainingData | None = None  # for a sparse residual, which is kriged from them
    site_values: Array | None = None  # (draws, layers × those plots): the layers there, in a family with a link
    has_factors: bool = False  # if so, `mixing` is (draws, 1, layers, factors), and `site_values` holds the factors
    # For a local covariance, the process by which each entry of A(s) departs from that of `roots`.
    entries: list[ProcessDraws] = field(default_factory=list)
    group_effects: Array | None = None  # (draws, coefficients of all groups)
    group_covariances: list[Array] = field(default_factory=list)  # for each block, (draws, width, width)
    penalised: Array | None = None  # (draws, terms): the variance of each penalised term, if there are any
    # In a two-part model, the draws of each part by its name. The other fields are then those of the first.
    submodels: dict[str, "Draws"] = field(default_factory=dict)

    # The rest belongs to a dynamic model, whose `processes` are at the last step, and `beta` the mean over the steps.
    step_values: Array | None = None  # (draws, steps, knots)
    step_beta: Array | None = None  # (draws, steps, coefficients), if any coefficient evolves
    drift: Array | None = None  # (draws, evolving coefficients): the variances of their random walks' steps
    time_range: Array | None = None  # (draws,)

    @classmethod
    def of(cls, model: FrozenModel, stored: Mapping[str, Array], plots: TrainingData | None = None) -> "Draws":
        """Arrange the variables of a store, each of which has its draws along the first axis."""
        loading = model.loading
        variables = _BY_VARIATION.get(type(model.variation), _StoredVariables)(stored)
        mixing, values, sds = variables.unmixed(model)
        parameters = model.own_parameters.joined(stored, variables.count)
        return cls(
            beta=variables.shaped("beta", len(loading.coefficient_labels)),
            processes=_processes(model, variables, values, sds),
            mixing=mixing,
            nugget=_nugget_roots(model, variables, parameters),
            parameters=parameters,
            penalised=stored.get(penalties.VARIANCE),
            group_effects=stored.get(group_layout.EFFECTS),
            group_covariances=model.groups.covariances(stored),
            plots=plots,
            site_values=variables.shaped("site_values", -1) if np.size(stored.get("site_values", ())) else None,
            **variables.added_fields(model),
        )

    @classmethod
    def of_submodels(cls, submodels: dict[str, "Draws"]) -> "Draws":
        return replace(next(iter(submodels.values())), submodels=submodels)

    @property
    def term_variances(self) -> Array:
        """(draws, penalised terms of all predictors)."""
        return np.empty((len(self), 0)) if self.penalised is None else self.penalised.reshape(len(self), -1)

    @property
    def nugget_at_plots(self) -> Array:
        """The root of the noise in what a sparse residual is kriged from. The drawn process itself has none."""
        return self.nugget if self.site_values is None else 0 * self.nugget

    @property
    def fields(self) -> list[ProcessDraws]:
        """All that is projected on the knots: the processes, and then the entries of a local A."""
        return [*self.processes, *self.entries]

    @property
    def roots(self) -> Array:
        """A for processes of unit variance, as (draws, layers, processes). A A' is the layers' covariance."""
        return self.whole_mixing * np.sqrt([process.sigma2 for process in self.processes]).T[:, None]

    @property
    def knot_layers(self) -> Array:
        """The layers' values at the knots, as (draws, layers, knots)."""
        return self.whole_mixing @ np.stack([process.knot_values for process in self.processes], axis=1)

    @property
    def whole_mixing(self) -> Array:
        """The blocks of `mixing` as one block-diagonal matrix for each draw: (draws, layers, processes)."""
        blocks = np.einsum("dgab,gh->dgahb", self.mixing, np.eye(self.mixing.shape[1]))
        return blocks.reshape(len(self), self.layer_count, len(self.processes))

    @property
    def layer_count(self) -> int:
        return int(self.mixing.shape[1] * self.mixing.shape[2])

    def unmixed(self, layers: Array) -> Array:
        """Turn (draws, layers, places) values into those of the processes, or the nearest that factors can give."""
        if self.has_factors:
            return np.asarray(np.linalg.pinv(self.whole_mixing) @ layers)
        return np.linalg.solve(self.whole_mixing, layers)

    @property
    def processes_at_sites(self) -> Array:
        """The (draws, processes, sites) values that go with `site_values`."""
        assert self.site_values is not None
        stored = self.site_values.reshape(len(self), len(self.processes), -1)
        return stored if self.has_factors else np.linalg.inv(self.whole_mixing).astype(stored.dtype) @ stored

    def mixed_by_draw(self, processes: Array) -> Array:
        """Turn (processes, draws, sites) values into those of the layers, in place where that is possible."""
        mixing = self.mixing.astype(processes.dtype)
        if self.has_factors:
            layers = np.empty((self.layer_count, *processes.shape[1:]), processes.dtype)
            np.matmul(mixing[:, 0], processes.swapaxes(0, 1), out=layers.swapaxes(0, 1))
            return layers
        size = mixing.shape[2]
        for group in range(mixing.shape[1]):
            mix_lower_by_draw(processes[group * size : (group + 1) * size], np.ascontiguousarray(mixing[:, group]))
        return processes

    def mixed(self, processes: Array) -> Array:
        """Turn the (processes, sites, draws) values of the processes into those of the layers."""
        if self.mixing.shape[2] == 1:
            return processes
        return np.einsum("dlk,knd->lnd", self.whole_mixing, processes)

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, indices: Array) -> "Draws":
        processes = [process.take(indices) for process in self.processes]
        entries = [entry.take(indices) for entry in self.entries]
        return replace(
            self,
            processes=processes,
            entries=entries,
            group_covariances=[covariances[indices] for covariances in self.group_covariances],
            submodels={name: draws.take(indices) for name, draws in self.submodels.items()},
            **_taken(self, indices),
        )

    def followed_by(self, other: "Draws") -> "Draws":
        """These draws and then the `other` ones, as one set."""
        fields = [ProcessDraws(**_joined(*pair)) for pair in zip(self.fields, other.fields, strict=True)]
        count = len(self.processes)
        covariances = [*map(np.concatenate, zip(self.group_covariances, other.group_covariances, strict=True))]
        return replace(
            self,
            processes=fields[:count],
            entries=fields[count:],
            group_covariances=covariances,
            **_joined(self, other),
        )

    def thin(self, count: int) -> "Draws":
        """Take `count` evenly spread draws. If that is more than there are, they are used repeatedly."""
        return self.take(np.arange(count) * len(self) // count)

    def with_one_noise(self) -> "Draws":
        """Fold the nugget into a lone process.

        That saves drawing one noise, and takes the cusps at the knots out of the process's scale.
        """
        (process,) = self.processes
        return replace(self, processes=[replace(process, tau2=self.nugget[:, 0, 0] ** 2)], nugget=0 * self.nugget)


def _arrays(draws: Draws | ProcessDraws) -> dict[str, Array]:
    return {name: values for name, values in vars(draws).items() if isinstance(values, np.ndarray)}


def _taken(draws: Draws | ProcessDraws, indices: Array) -> dict[str, Any]:
    return {name: values[indices] for name, values in _arrays(draws).items()}


def _joined(first: Draws | ProcessDraws, second: Draws | ProcessDraws) -> dict[str, Any]:
    return {name: np.concatenate([values, getattr(second, name)]) for name, values in _arrays(first).items()}


@dataclass(frozen=True)
class _StoredVariables:
    """The arrays of a store. A variation that adds fields to `Draws` has a subclass, listed in `_BY_VARIATION`."""

    arrays: Mapping[str, Array]

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(next(iter(self.arrays.values())))

    def shaped(self, name: str, *shape: int) -> Array:
        """A variable as (draws, *shape), or zeros if the model lacks it."""
        if name not in self.arrays:
            return np.zeros((self.count, *shape))
        return self.arrays[name].reshape(self.count, *shape)

    def knot_values(self, *shape: int) -> Array:
        """The layers' values at the knots, as (draws, *shape)."""
        return self.shaped("knot_values", *shape)

    def unmixed(self, model: FrozenModel) -> tuple[Array, Array, Array]:
        """`Draws.mixing`, and the processes' (draws, processes, knots) values and (draws, processes) SDs."""
        loading = model.loading
        layers = len(loading.layers)
        knots = model.knots.shape[1]
        size = len(loading.class_layers) if loading.correlated else 1  # of a group of correlated layers
        groups = layers // size
        roots = _cholesky(self.shaped("K" if loading.correlated else "sigma2", groups, size, size))
        sds = np.diagonal(roots, axis1=2, axis2=3)
        mixing = roots / sds[:, :, None]
        values = np.linalg.solve(mixing, self.knot_values(groups, size, knots))
        return mixing, values.reshape(self.count, layers, knots), sds.reshape(self.count, layers)

    def added_fields(self, model: FrozenModel) -> dict[str, Any]:
        """The fields of `Draws` that only this variation has."""
        return {}


class _DynamicVariables(_StoredVariables):
    def knot_values(self, *shape: int) -> Array:
        """The values at the last step."""
        return self.shaped("knot_values", -1, *shape)[:, -1]

    def added_fields(self, model: FrozenModel) -> dict[str, Any]:
        return {
            "step_values": self.shaped("knot_values", -1, model.knots.shape[1]),
            "step_beta": self.arrays.get("beta_by_step"),
            "drift": self.arrays.get("drift"),
            "time_range": self.shaped("time_range"),
        }


class _LocalCovarianceVariables(_StoredVariables):
    def added_fields(self, model: FrozenModel) -> dict[str, Any]:
        log_phi = np.log(model.kernel.range_times_phi() / self.shaped("local_range", 1))
        values = self.arrays["entry_values"]
        variances = self.arrays["local_variance"]
        entries = [
            ProcessDraws(values[:, entry], variances[:, entry], log_phi, tau2=np.zeros(self.count))
            for entry in range(len(model.loading.entries))
        ]
        return {"entries": entries}


class _FactorVariables(_StoredVariables):
    def unmixed(self, model: FrozenModel) -> tuple[Array, Array, Array]:
        factors = len(model.loading.processes)
        sds = np.sqrt(self.shaped("sigma2", factors))
        return self.shaped(LOADINGS, 1, -1, factors) / sds[:, None, None], self.knot_values(factors, -1), sds

    def added_fields(self, model: FrozenModel) -> dict[str, Any]:
        return {"has_factors": True}


_BY_VARIATION: dict[type[Variation], type[_StoredVariables]] = {
    Factors: _FactorVariables,
    Dynamic: _DynamicVariables,
    LocalCovariance: _LocalCovarianceVariables,
}


def _processes(model: FrozenModel, stored: _StoredVariables, values: Array, sds: Array) -> list[ProcessDraws]:
    """The draws of each process, from the results of `_StoredVariables.unmixed`."""
    count, process_count, knots = values.shape
    moving_knots = None
    knot_draws = model.variation.knot_draws(stored.arrays)
    if knot_draws is not None:
        points = model.space.embed(knot_draws.reshape(-1, 2).T)
        moving_knots = points.reshape(-1, count, knots).swapaxes(0, 1).copy()

    processes = []
    for k, sd in enumerate(sds.T):
        reported = {
            name: stored.arrays[name].reshape(count, process_count, -1)[:, k] for name in model.kernel.variables
        }
        kernel = model.kernel.parameters_of(reported)
        processes.append(ProcessDraws(values[:, k], sd**2, kernel, tau2=np.zeros(count), knots=moving_knots))
    return processes


def _nugget_roots(model: FrozenModel, stored: _StoredVariables, parameters: Array) -> Array:
    outcomes = len(model.loading.outcomes)
    if model.loading.full_nugget:
        return _cholesky(stored.shaped("Psi", outcomes, outcomes))
    roots = np.zeros((stored.count, outcomes, outcomes))
    for entry, values in zip(model.own_parameters.entries, parameters.T, strict=True):
        if entry.parameter == NUGGET:
            roots[:, entry.outcome, entry.outcome] = np.sqrt(values)
    return roots


def _cholesky(covariances: Array) -> Array:
    """The Cholesky factors of a stack of matrices, also where a correlation has rounded to 1."""
    return np.linalg.cholesky(covariances * (1 + _JITTER * np.eye(covariances.shape[-1])))
