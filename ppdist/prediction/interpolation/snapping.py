"""Moving the draws' covariance parameters to a few nodes, so that the draws at a node share their factorisations.

The nodes keep the mean and the covariance of the parameters over the draws. So although a single draw is wrong in the
first order of its step, the moments over all draws are wrong only in the third.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws, ProcessDraws

# The most by which the nodes are spread out to restore the parameters' covariance. It is a round number, which matters
# only in directions that few nodes hardly resolve.
_LARGEST_INFLATION = 2.0
# Where the posterior is narrow, predictions are sensitive. So the draws are divided as if each principal axis had only
# this power of its length, which in trials needed half the nodes or fewer.
_LENGTH_POWER = 0.1


class Snapped(NamedTuple):
    nodes: Array  # (nodes, parameters)
    labels: Array  # (draws,): the number of each draw's node
    variances: Array  # (draws,): a variance that has followed the parameters to the node


def snap(parameters: Array, variances: Array, count: int | None) -> Snapped:
    """Move (draws, parameters) to at most `count` nodes, a power of two. If that is None, each stays where it is.

    A variance trades against a range along a ridge of the posterior, so `variances` follow that ridge. They keep their
    mean, which is all that counts far from the knots.
    """
    distinct, labels = np.unique(parameters, axis=0, return_inverse=True)
    if count is None or len(distinct) <= count:
        return Snapped(distinct, labels.ravel(), variances)
    centre = parameters.mean(axis=0)
    deviations = parameters - centre
    scores, lengths, axes = np.linalg.svd(deviations, full_matrices=False)
    kept = lengths > 1e-9 * lengths[0]
    labels = halved(scores[:, kept] * lengths[kept] ** _LENGTH_POWER, count)
    means = np.array([deviations[labels == label].mean(axis=0) for label in range(count)])
    nodes = centre + means @ _inflation(lengths[kept], axes[kept], means[labels])
    nodes = np.clip(nodes, parameters.min(axis=0), parameters.max(axis=0))
    logs = np.log(variances)
    slopes = np.linalg.lstsq(deviations, logs - logs.mean(), rcond=1e-6)[0]
    moved = variances * np.exp((nodes[labels] - parameters) @ slopes)
    return Snapped(nodes, labels, moved * variances.mean() / moved.mean())


def with_few_kernels(draws: Draws, count: int | None) -> Draws:
    """The draws, with the kernel parameters of each process moved to at most `count` nodes."""

    def moved(process: ProcessDraws) -> ProcessDraws:
        if process.knots is not None:  # draws with knots of their own have no factorisation to share
            return process
        nodes, labels, variances = snap(process.kernel, process.sigma2, count)
        return replace(process, kernel=nodes[labels], sigma2=variances)

    submodels = {name: with_few_kernels(own, count) for name, own in draws.submodels.items()}
    return replace(draws, processes=[moved(process) for process in draws.processes], submodels=submodels)


def members_of(labels: Array) -> list[Array]:
    """The positions that hold each label, for labels from zero upwards."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def halved(deviations: Array, count: int) -> Array:
    """Label `count` equally large groups, found by halving each group across its longest axis."""
    groups = [np.arange(len(deviations))]
    while len(groups) < count:
        halves: list[Array] = []
        for members in groups:
            centred = deviations[members] - deviations[members].mean(axis=0)
            axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
            halves += np.array_split(members[np.argsort(centred @ axis, kind="stable")], 2)
        groups = halves
    labels = np.empty(len(deviations), int)
    for label, members in enumerate(groups):
        labels[members] = label
    return labels


def _inflation(lengths: Array, axes: Array, group_means: Array) -> Array:
    """The matrix that gives the draws' `group_means` the covariance whose principal axes have these lengths."""
    whitening = axes.T / lengths
    whitened = group_means @ whitening
    shares, directions = np.linalg.eigh(whitened.T @ whitened)
    factors = np.maximum(shares, _LARGEST_INFLATION**-2) ** -0.5
    return np.asarray(whitening @ (directions * factors) @ directions.T @ (lengths[:, None] * axes))
