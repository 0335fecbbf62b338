"""The posterior draws that prediction composes. Chains are pooled, and a parameter that the model lacks is zero."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import TrainingData
from ppdist.solver.basis import KnotBasis


@dataclass(frozen=True)
class ProcessDraws:
    """Of one latent process, scaled to what it adds to its own layer."""

    knot_values: Array  # (draws, m)
    sigma2: Array
    kernel: Array  # (draws, its parameters)
    tau2: Array  # noise that is drawn together with what the knots miss
    knots: Array | None = None  # (draws, axes, m), if each draw has its own

    def __len__(self) -> int:
        return len(self.tau2)

    def take(self, indices: Array) -> "ProcessDraws":
        return ProcessDraws(**{name: values[indices] for name, values in vars(self).items() if values is not None})

    def basis(self, model: FrozenModel, draw: int) -> KnotBasis:
        return KnotBasis.at(
            model.kernel, model.knot_points if self.knots is None else self.knots[draw], self.kernel[draw]
        )


@dataclass(frozen=True)
class Draws:
    beta: Array  # (draws, all coefficients)
    processes: list[ProcessDraws]
    mixing: Array  # (draws, groups, size, size): from processes to layers. It is A, scaled to a unit diagonal.
    nugget: Array  # (draws, q, q): the Cholesky factor of the noise
    dispersion: Array  # (draws, outcomes)
    plots: TrainingData | None = None
    site_values: Array | None = None  # (draws, those plots): the process, in a family with a link
    entries: list[ProcessDraws] = field(default_factory=list)  # how each entry of a local A departs from `roots`
    # Of a dynamic model, whose `processes` are at the last step and whose `beta` is the mean over the steps:
    step_values: Array | None = None  # (draws, steps, m)
    step_beta: Array | None = None  # (draws, steps, coefficients), if any evolve
    drift: Array | None = None  # (draws, those)
    time_range: Array | None = None

    @classmethod
    def of(cls, model: FrozenModel, stored: Mapping[str, Array], plots: TrainingData | None = None) -> "Draws":
        """From the variables of a store, each with its draws along the first axis."""
        count, loading = len(next(iter(stored.values()))), model.loading
        k, q, size = len(loading.layers), len(loading.outcomes), len(loading.class_layers) if loading.correlated else 1

        def shaped(name: str, *shape: int) -> Array:
            return stored[name].reshape(count, *shape) if name in stored else np.zeros((count, *shape))

        roots = _root(shaped("K" if loading.correlated else "sigma2", k // size, size, size))
        scales = np.diagonal(roots, axis1=2, axis2=3)
        knots, steps = model.knots.shape[1], dict[str, Any]()
        if model.variation.is_dynamic:
            steps = {"step_values": stored["knot_values"].reshape(count, -1, knots), "time_range": shaped("time_range")}
            steps |= {"step_beta": stored.get("beta_by_step"), "drift": stored.get("drift")}
            stored = {**stored, "knot_values": steps["step_values"][:, -1]}
        mixing, layers = roots / scales[:, :, None], shaped("knot_values", k // size, size, knots)
        values, processes = np.linalg.solve(mixing, layers).reshape(count, k, layers.shape[3]), []
        for j, sds in enumerate(scales.reshape(count, k).T):
            reported = {name: stored[name].reshape(count, k, -1)[:, j] for name in model.kernel.variables}
            processes.append(ProcessDraws(values[:, j], sds**2, model.kernel.parameters_of(reported), np.zeros(count)))
        nugget = np.sqrt(shaped("tau2", q, 1)) * np.eye(q)
        nugget = _root(shaped("Psi", q, q)) if loading.full_nugget else nugget
        beta = shaped("beta", len(loading.coefficient_labels))
        if model.variation.moves_knots:
            points = model.space.embed(stored["knot_draws"].reshape(-1, 2).T).reshape(-1, count, knots)
            processes = [replace(each, knots=points.swapaxes(0, 1).copy()) for each in processes]
        entries = []
        for e in range(len(loading.entries) * model.variation.local_covariance):
            kernel = np.log(model.kernel.range_times_phi() / shaped("local_range", 1))
            entries.append(
                ProcessDraws(stored["entry_values"][:, e], stored["local_variance"][:, e], kernel, np.zeros(count))
            )
        own = shaped("dispersion", q), plots, stored.get("site_values"), entries
        return cls(beta, processes, mixing, nugget, *own, **steps)

    @property
    def fields(self) -> list[ProcessDraws]:
        """All that is projected on the knots."""
        return [*self.processes, *self.entries]

    @property
    def roots(self) -> Array:
        """A: (draws, layers, processes)."""
        return self.whole_mixing * np.sqrt([each.sigma2 for each in self.processes]).T[:, None]

    @property
    def knot_layers(self) -> Array:
        """(draws, layers, knots)."""
        return self.whole_mixing @ np.stack([each.knot_values for each in self.processes], axis=1)

    @property
    def whole_mixing(self) -> Array:
        """(draws, layers, processes)."""
        blocks = np.einsum("dgab,gh->dgahb", self.mixing, np.eye(self.mixing.shape[1]))
        return blocks.reshape(len(self), len(self.processes), -1)

    def mixed(self, processes: Array) -> Array:
        """The layers, from the processes. Both are (k, n, draws)."""
        return np.einsum("dlk,knd->lnd", self.whole_mixing, processes) if self.mixing.shape[2] > 1 else processes

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, indices: Array) -> "Draws":
        arrays: dict[str, Any] = {
            name: values[indices] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        processes, entries = ([each.take(indices) for each in own] for own in (self.processes, self.entries))
        return replace(self, processes=processes, entries=entries, **arrays)

    def followed_by(self, other: "Draws") -> "Draws":
        def joined(first: Any, second: Any) -> dict[str, Any]:
            arrays = (name for name, values in vars(first).items() if isinstance(values, np.ndarray))
            return {name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in arrays}

        fields = [ProcessDraws(**joined(*pair)) for pair in zip(self.fields, other.fields, strict=True)]
        count = len(self.processes)
        return replace(self, processes=fields[:count], entries=fields[count:], **joined(self, other))

    def thin(self, count: int) -> "Draws":
        """`count` draws, evenly spread. If that is more than there are, they are used repeatedly."""
        return self.take(np.arange(count) * len(self) // count)

    def with_one_noise(self) -> "Draws":
        """A lone process takes the nugget in. That saves a noise, and takes the cusps out of its scale."""
        (process,) = self.processes
        return replace(self, processes=[replace(process, tau2=self.nugget[:, 0, 0] ** 2)], nugget=0 * self.nugget)


def _root(matrices: Array) -> Array:
    """Their Cholesky factors, also where a correlation has rounded to 1."""
    return np.linalg.cholesky(matrices * (1 + 1e-13 * np.eye(matrices.shape[-1])))
