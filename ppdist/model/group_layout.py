"""Where the group effects of all linear predictors stand among a model's parameters, and what they are called.

The coefficients of each group are N(0, G). A *block* is one bracket of one predictor's formula, with a G of its own.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.loading import Layer, Loading
from ppdist.model.naming import INTERCEPT
from ppdist.model.terms.design import Design
from ppdist.model.terms.group_effects import GroupEffect
from ppdist.model.variables import Dimensions, Variable

VARIANCE = "group_variance"
CORRELATION = "group_correlation"
EFFECTS = "group_effect"


@dataclass(frozen=True)
class GroupBlock:
    predictor: int
    predictor_label: str | None  # None for a lone predictor
    outcome: int
    number: int  # of its effect among those of the outcome's design
    effect: GroupEffect

    @property
    def width(self) -> int:
        """The number of coefficients that each group has."""
        return len(self.effect.coefficients)

    @property
    def size(self) -> int:
        """The number of coefficients of all groups, which are held group by group."""
        return len(self.effect.groups) * self.width

    @property
    def owner(self) -> Layer:
        """Stands in for a layer, to name and match the priors of its variances."""
        return Layer(self.predictor, self.predictor_label, self.effect.written.name, None)

    @property
    def slope_labels(self) -> list[str | None]:
        """The last label of each variance. An intercept's has none."""
        return [None if name == INTERCEPT else name for name in self.effect.coefficients]

    @property
    def variance_names(self) -> list[str]:
        """Their full names, such as `group_variance[county]` and `group_variance[county,elev]`."""
        return [self.owner.named(VARIANCE, label) for label in self.slope_labels]

    def label(self, *more: str | None, group: Sequence[str] = ()) -> str:
        name = f"{self.effect.written.name}={':'.join(group)}" if group else self.effect.written.name
        return ",".join(filter(None, [self.predictor_label, name, *more]))


@dataclass(frozen=True)
class GroupLayout:
    blocks: tuple[GroupBlock, ...]

    @classmethod
    def of(cls, designs: Sequence[Design], loading: Loading) -> "GroupLayout":
        blocks = [
            GroupBlock(predictor, label, loading.outcome_of(predictor), number, effect)
            for predictor, label in enumerate(loading.predictors)
            for number, effect in enumerate(designs[loading.outcome_of(predictor)].groups)
        ]
        return cls(tuple(blocks))

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each block's part of the coefficients of all groups."""
        return slices_of([block.size for block in self.blocks])

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dimensions(self) -> dict[str, Dimensions]:
        """The dimensions of the reported parameters: the variances, and any correlations."""
        variances = tuple(block.label(slope) for block in self.blocks for slope in block.slope_labels)
        pairs = tuple(
            block.label(first, second)
            for block in self.blocks
            for first, second in itertools.combinations(block.effect.coefficients, 2)
        )
        dimensions = {VARIANCE: {"group_term": variances}, CORRELATION: {"group_pair": pairs}}
        return {name: own for name, own in dimensions.items() if all(own.values())}

    @property
    def variables(self) -> list[Variable]:
        """The stored coefficients of all groups, with labels such as `county=Teton` and `county=Teton,elev`."""
        labels = tuple(
            block.label(slope, group=group)
            for block in self.blocks
            for group in block.effect.groups
            for slope in block.slope_labels
        )
        return [Variable("posterior", EFFECTS, {"group": labels}, "float32")]

    def split(self, roots: Sequence[Array]) -> dict[str, Array]:
        """One draw of the reported parameters, from the Cholesky factor of each block's G."""
        variances: list[float] = []
        correlations: list[float] = []
        for root in roots:
            sds = np.linalg.norm(root, axis=1)
            variances += list(sds**2)
            correlations += list((root @ root.T / np.outer(sds, sds))[np.triu_indices(len(root), 1)])
        return {VARIANCE: np.array(variances), CORRELATION: np.array(correlations)}

    def covariances(self, stored: Mapping[str, Array]) -> list[Array]:
        """The (draws, width, width) G of each block, from the stored variables."""
        covariances = []
        variance_spans = slices_of([block.width for block in self.blocks])
        pair_spans = slices_of([block.width * (block.width - 1) // 2 for block in self.blocks])
        for block, variances, pairs in zip(self.blocks, variance_spans, pair_spans, strict=True):
            sds = np.sqrt(stored[VARIANCE][:, variances])
            matrices = np.tile(np.eye(block.width), (len(sds), 1, 1))
            if block.width > 1:
                rows, columns = np.triu_indices(block.width, 1)
                matrices[:, rows, columns] = matrices[:, columns, rows] = stored[CORRELATION][:, pairs]
            covariances.append(matrices * sds[:, None] * sds[..., None])
        return covariances
