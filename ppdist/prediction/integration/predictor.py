"""The predictor that integrates over the draws."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core import heap
from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.prediction.base import TOLERANCE, BasePredictor, Blocks
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.calibration import MixtureCheck, Nodes, fewest_nodes, typical_rows
from ppdist.prediction.integration.fields import FieldsWithExceptions, MomentFields
from ppdist.prediction.integration.forms import LinearForm
from ppdist.prediction.integration.lattice import Lattice
from ppdist.prediction.integration.moments import Joint
from ppdist.prediction.integration.outcomes import JointOutcomes, Outcomes, SeparateOutcomes
from ppdist.prediction.outputs.converters import marginals_of, shifted_converter_of
from ppdist.prediction.outputs.distribution import Block
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import residual_type
from ppdist.prediction.sites import Members, Sites, within
from ppdist.prediction.unequal_noise import SitePrecisions

# The share of the tolerance that each of the two shortcuts is held to. Both bound their worst errors, which lie in
# different places: those of the nodes on the plots and knots, and those of the lattice between them.
_SHORTCUT_SHARE = 0.6
# How far the groups of draws may be from the whole mixture, in predictive SDs beyond its Monte Carlo error. Groups
# cost classes more, so those are allowed the error that sampling 500 draws would add.
_MIXTURE_TOLERANCE = 0.003
_JOINT_MIXTURE_TOLERANCE = 0.05
# The nodes at which the groups are chosen. It is a fixed round number, so that the direct formula has the same groups.
_NODES_FOR_GROUPS = 16
_FIELD_VALUES = 2_000_000  # fields × sites that are evaluated at a time, where there is no lattice: 16 MB
_EXPANDED_VALUES = 300_000  # fields × pixels that are interpolated at a time, to stay in the processor's cache


@dataclass(frozen=True)
class _Integrand:
    """What a request integrates, for one set of draws."""

    request: PredictionRequest
    draws: Draws

    @functools.cached_property
    def rows(self) -> Array:
        return typical_rows(self.request)

    def forms(self, draws: Draws) -> list[list[LinearForm]]:
        """The linear forms for these draws, in the sets whose joint distribution is needed."""
        request = self.request
        forms = request.predictand.composition(request, draws).forms(request, draws)
        if request.needs.is_joint:
            return [[form] for form in forms] if request.model.family.is_fitted_in_parts else [forms]
        pairs = zip(forms, marginals_of(request, draws), strict=True)
        return [[form.with_parameter(marginal.parameter, marginal.parameter_slope)] for form, marginal in pairs]

    def fields(self, draws: Draws, nodes: int | None, groups: Sequence[list[Array]] | None = None) -> MomentFields:
        """The fields for these draws and this number of nodes. By default, each set of forms has one group of draws."""
        residual = residual_type(self.request.model)
        conditionals = residual.conditionals(self.request.model, draws, nodes)
        forms = self.forms(draws)
        groups = groups or [[np.arange(len(draws))]] * len(forms)
        moments = residual.moments_type(self.request)
        parts = [moments(each, conditionals, own, self.rows) for each, own in zip(forms, groups, strict=True)]
        return MomentFields(conditionals, parts)

    def groups(self) -> list[list[Array]] | None:
        """For each set of forms, the groups of draws that stand for its mixture. None if there are no such groups."""
        fields = self.fields(self.draws, _NODES_FOR_GROUPS)
        if self.request.needs.is_joint:
            check = MixtureCheck(fields.conditionals, self.rows, _JOINT_MIXTURE_TOLERANCE)
            are_exponential = [False] * len(fields.parts)
        else:
            check = MixtureCheck(fields.conditionals, self.rows, _MIXTURE_TOLERANCE)
            are_exponential = [each.response.is_exponential for each in marginals_of(self.request, self.draws)]
        found = []
        for part, is_exponential in zip(fields.parts, are_exponential, strict=True):
            groups = check.fewest_groups(part, is_exponential=is_exponential)
            if groups is None:
                return None
            found.append(groups)
        return found

    def tolerance(self, sds: Array) -> Array | float:
        """The error that a shortcut may make in linear predictors with these SDs, as a share of those."""
        return _SHORTCUT_SHARE * TOLERANCE / self.request.predictand.magnification_at(sds)

    def outcomes(self) -> Outcomes:
        if self.request.needs.is_joint:
            return JointOutcomes(shifted_converter_of(self.request, self.draws, seed=0), self.request.description.size)
        return SeparateOutcomes(marginals_of(self.request, self.draws))


class IntegratedPredictor(BasePredictor):
    """The predictor for one set of draws of a spatial or space-time model. Its results do not depend on a seed."""

    def __init__(self, integrand: _Integrand, fields: MomentFields, lattice: Lattice | None) -> None:
        super().__init__(integrand.request)
        self._fields = fields
        self._outcomes = integrand.outcomes()
        self._lattice = lattice
        self._precisions = SitePrecisions.of(integrand.request.site_columns, integrand.draws)

    @classmethod
    def of(cls, request: PredictionRequest, draws: Draws, *, exact: bool) -> "IntegratedPredictor | None":
        """Set up the shortcuts, unless it is to be `exact`. The result is None if the mixture is far from normal."""
        heap.keep_freed_memory()
        integrand = _Integrand(request.for_draws(draws), draws)
        groups = integrand.groups()
        if groups is None:
            return None
        if exact:
            return cls(integrand, integrand.fields(draws, None, groups), None)
        has_nodes = bool(draws.processes) and not request.model.variation.moves_knots
        named = request.site_columns.named_coefficients
        nodes = Nodes()
        if has_nodes:
            nodes = fewest_nodes(integrand.fields, draws, integrand.tolerance, _SHORTCUT_SHARE * TOLERANCE, named)
        fields = integrand.fields(draws, nodes.count, groups)
        if nodes.count is not None and (nodes.radius or request.model.kernel.regions):
            fields = FieldsWithExceptions(fields, integrand.fields(draws, None, groups), nodes.radius)
        predictor = cls(integrand, fields, Lattice(fields, integrand.tolerance))
        predictor.node_count = nodes.count
        return predictor

    @property
    def marginals(self) -> Sequence[Marginal]:
        """Those of the labels, if each depends on one linear predictor."""
        assert isinstance(self._outcomes, SeparateOutcomes)
        return self._outcomes.marginals

    def blocks(self, sites: Sites) -> Blocks:
        levels = self.request.extras.quantiles
        sizes = sites.sizes if self._precisions is None else self._precisions.averaged(sites.design)
        for members, joints in self.joints(sites):
            for part in runs(joints[0].mean.shape[-1], self._outcomes.block_size):
                block = within(members, part)
                distribution = self._outcomes.distribution([joint.take(part) for joint in joints], sizes[block], levels)
                yield block, Block(distribution)

    def joints(self, sites: Sites) -> Iterator[tuple[Members, list[Joint]]]:
        """Blocks of the sites, each with the distribution of the linear predictors there."""
        design = sites.design.T
        for members, fields in self._fields_at(sites):
            yield members, self._fields.at(fields, design[:, members])

    def joint_at(self, sites: Sites) -> Joint:
        """The distribution of a lone linear predictor at all of the sites, of which there must be some."""
        whole = None
        for members, (joint,) in self.joints(sites):
            if whole is None:
                whole = Joint(
                    joint.weights, *(np.empty((*each.shape[:-1], len(sites)), each.dtype) for each in joint[1:])
                )
            for target, values in zip(whole[1:], joint[1:], strict=True):
                target[..., members] = values
        assert whole is not None
        return whole

    def _fields_at(self, sites: Sites) -> Iterator[tuple[Members, Array]]:
        """Blocks of the sites, each with its (fields, sites) values."""
        if self._lattice is None or sites.pixels is None or not len(sites):
            points = sites.points
            for part in runs(len(sites), _FIELD_VALUES // self._fields.size):
                yield part, self._fields(np.ascontiguousarray(points[:, part]), np.float64)
            return
        for members, pixels in sites.smooth_blocks(self._lattice.block_side):
            covering = self._lattice.cover(pixels)
            for part in runs(len(pixels), _EXPANDED_VALUES // self._fields.size):
                yield within(members, part), covering.at(pixels.rows[part], pixels.columns[part])


def runs(count: int, length: int) -> Iterator[slice]:
    """Cut this many sites into runs of at most this length."""
    length = max(length, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
