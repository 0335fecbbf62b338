"""What the group effects add to the linear predictors at new sites.

A group that the plots had brings its own draws. A new group gets one draw from the population for all of its sites.
Where the sites name no groups, each is a new group of its own, so the effect is noise and averages out in a total.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.model.group_layout import GroupBlock
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.forms import Indicators, LinearForm
from ppdist.prediction.site_columns import GroupColumns, SiteColumns


@dataclass(frozen=True)
class _BlockDraws:
    block: GroupBlock
    columns: GroupColumns
    coefficients: Array  # (draws, groups × width)
    covariances: Array  # (draws, width, width)

    def of_population(self, multipliers: Array, keys: Array, seed: int) -> Array:
        """The (sites, draws) effects of new groups. Sites with the same key share their coefficients."""
        loads = np.einsum("na,dab->bnd", multipliers, np.linalg.cholesky(self.covariances), order="C")
        values = np.zeros(loads.shape[1:])
        own_seed = noise.derived_seed(seed, self.block.label(*self.block.slope_labels))
        for number, scales in enumerate(loads):
            noise.add_noise(values, scales, keys, noise.stream_of(own_seed, noise.NUGGET, number))
        return values

    def new_variances(self, design: Array) -> Array:
        """The mean variance of the effect at the sites of a (columns, sites) design. It is 0 in a known group."""
        multipliers = design[self.columns.multipliers]
        variances = np.einsum("an,ab,bn->n", multipliers, self.covariances.mean(axis=0), multipliers)
        return np.asarray(variances if self.columns.code is None else variances * (design[self.columns.code] < 0))


class GroupEffects:
    """The methods add to (predictors, sites, draws) linear predictors in place, given the rows of `Sites.design`."""

    def __init__(self, columns: SiteColumns, draws: Draws, seed: int = 0) -> None:
        self._blocks = list(_blocks(columns, draws)) if columns.designs else []
        self._seed = seed

    def add_named(self, linear: Array, design: Array) -> None:
        """Add the effects of the groups that the sites name."""
        for each in self._blocks:
            if each.columns.code is None:
                continue
            codes = design[:, each.columns.code].astype(np.int64)
            multipliers = design[:, each.columns.multipliers]
            is_new = codes < 0
            target = linear[each.block.predictor]
            for number, covariate in enumerate((multipliers * ~is_new[:, None]).T):
                target += covariate[:, None] * each.coefficients.T[codes.clip(0) * each.block.width + number]
            if is_new.any():
                target[is_new] += each.of_population(
                    multipliers[is_new], (-codes[is_new]).astype(np.uint64), self._seed
                )

    def add_unnamed(self, linear: Array, design: Array, keys: Array) -> None:
        """Add the other effects, as noise."""
        for each in self._blocks:
            if each.columns.code is None:
                linear[each.block.predictor] += each.of_population(
                    design[:, each.columns.multipliers], keys, self._seed
                )

    def extend(self, form: LinearForm, predictor: int) -> LinearForm:
        """Add one predictor's effects to its form: known groups as coefficients, and new ones as a site's variance."""
        for each in self._blocks:
            if each.block.predictor != predictor:
                continue
            form = replace(form, site_variances=(*form.site_variances, each.new_variances))
            if each.columns.code is not None:
                indicators = Indicators(each.columns.code, each.columns.multipliers, len(each.block.effect.groups))
                form = replace(
                    form, indicators=(indicators, *form.indicators), beta=np.hstack([each.coefficients, form.beta])
                )
        return form


def _blocks(columns: SiteColumns, draws: Draws) -> Iterator[_BlockDraws]:
    layout = columns.model.groups
    for block, span, covariances in zip(layout.blocks, layout.spans, draws.group_covariances, strict=True):
        assert draws.group_effects is not None
        own_columns = columns.group_columns(block.outcome, block.number)
        yield _BlockDraws(block, own_columns, draws.group_effects[:, span], covariances)
