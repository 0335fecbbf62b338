"""Where the penalised terms of all linear predictors stand among a model's coefficients and parameters.

A *block* is one such term of one predictor. Each has a variance of its own, as `terms.penalised` describes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.loading import Layer, Loading
from ppdist.model.terms.design import Design
from ppdist.model.terms.term import Term
from ppdist.model.variables import Dimensions

VARIANCE = "term_variance"


@dataclass(frozen=True)
class PenaltyBlock:
    predictor: int
    predictor_label: str | None  # None for a lone predictor
    outcome: int
    term: Term
    span: slice  # of β

    @property
    def owner(self) -> Layer:
        """Stands in for a layer, to name and match the prior of its variance."""
        return Layer(self.predictor, self.predictor_label, self.term.label, None)

    @property
    def name(self) -> str:
        """The full name of its variance, such as `term_variance[s(elev)]`."""
        return self.owner.named(VARIANCE)


@dataclass(frozen=True)
class Penalties:
    blocks: tuple[PenaltyBlock, ...]
    loading: Loading

    @classmethod
    def of(cls, designs: Sequence[Design], loading: Loading) -> "Penalties":
        blocks = []
        for predictor, (label, span) in enumerate(zip(loading.predictors, loading.coefficient_spans, strict=True)):
            outcome = loading.outcome_of(predictor)
            for term, own in zip(designs[outcome].terms, designs[outcome].term_spans, strict=True):
                if term.penalty:
                    in_beta = slice(span.start + own.start, span.start + own.stop)
                    blocks.append(PenaltyBlock(predictor, label, outcome, term, in_beta))
        return cls(tuple(blocks), loading)

    @property
    def dimensions(self) -> dict[str, Dimensions]:
        """Those of the stored variances. All classes have the same terms, but outcomes need not."""
        if not self.blocks:
            return {}
        if self.loading.classes:
            terms = tuple(block.term.label for block in self.blocks if block.predictor == 0)
            return {VARIANCE: {"class": self.loading.classes, "term": terms}}
        labels = (",".join(filter(None, [block.predictor_label, block.term.label])) for block in self.blocks)
        return {VARIANCE: {"term": tuple(labels)}}

    def precisions(self, variances: Array) -> Array:
        """The prior precision of each entry of β, given each block's variance. It is 0 outside the blocks."""
        precisions = np.zeros(len(self.loading.coefficient_labels))
        for block, variance in zip(self.blocks, variances, strict=True):
            precisions[block.span] = block.term.penalty / variance
        return precisions

    @property
    def is_penalised(self) -> Array:
        """A flag for each entry of β."""
        return self.precisions(np.ones(len(self.blocks))) > 0

    @property
    def is_reported(self) -> Array:
        """For each entry of β, whether it means anything on its own, as the coefficient of a basis does not."""
        flags = np.ones(len(self.loading.coefficient_labels), bool)
        for block in self.blocks:
            flags[block.span] = block.term.is_reported
        return flags
