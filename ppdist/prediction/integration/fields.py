"""The moment fields of all labels of a prediction, at any points."""

from collections.abc import Callable, Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.prediction.integration.conditionals import Conditionals
from ppdist.prediction.integration.moments import Joint, Moments

# Gives the error that is allowed in a linear predictor, in its SDs, at sites where it has the given SDs.
Tolerance = Callable[[Array], Array | float]


class MomentFields:
    """The fields of several `Moments`, one below the other, from one evaluation of the conditionals."""

    def __init__(self, conditionals: Conditionals, parts: Sequence[Moments]) -> None:
        self.conditionals = conditionals
        self.parts = parts
        self._spans = slices_of([part.size for part in parts])
        self.size = self._spans[-1].stop

    def __call__(self, points: Array, dtype: type) -> Array:
        """The (fields, n) values at (axes, n) points."""
        by_site: Array = np.zeros((points.shape[1], self.size), dtype)
        for piece in self.conditionals.pieces(points, dtype):
            values = np.concatenate([part.fields(piece) for part in self.parts])
            by_site[piece.members] += (values * piece.weights).T
        return np.ascontiguousarray(by_site.T)

    def at(self, fields: Array, design: Array) -> list[Joint]:
        """The distribution of each part's forms, at sites with these fields and this (columns, sites) design."""
        return [part.at(fields[span], design) for part, span in zip(self.parts, self._spans, strict=True)]

    def statistics(self, fields: Array) -> Array:
        """The (2, statistics, sites) means and variances by which an approximation of the fields is judged."""
        return np.hstack([part.statistics(fields[span]) for part, span in zip(self.parts, self._spans, strict=True)])


class FieldsWithExceptions(MomentFields):
    """Fields at a few nodes of the covariance parameters, which give way to the `direct` ones at hard places.

    Those would need many times more nodes than all others. A place amid the anchors of another region rests on both
    regions' parameters. One within the `radius` of a plot rests on the nugget, which may be very uncertain.
    """

    def __init__(self, at_nodes: MomentFields, direct: MomentFields, radius: float) -> None:
        super().__init__(at_nodes.conditionals, at_nodes.parts)
        self._direct = direct
        self._radius = radius

    def __call__(self, points: Array, dtype: type) -> Array:
        is_hard = self.conditionals.are_hard(points, self._radius)
        values: Array = np.empty((self.size, points.shape[1]), dtype)
        for flags, fields in ((~is_hard, super().__call__), (is_hard, self._direct)):
            if flags.any():
                values[:, flags] = fields(points.compress(flags, axis=1), dtype)
        return values
