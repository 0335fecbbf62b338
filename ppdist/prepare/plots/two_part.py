"""The plots of a two-part model: all of them for presence, and those above zero for the amount."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ppdist.errors import InputError, concerning, listing
from ppdist.io.stores.posterior_layout import plots_digest
from ppdist.model.frozen import FrozenModel
from ppdist.model.parts import Parts
from ppdist.model.training_data import PlotColumns
from ppdist.model.two_part import POSITIVE, PREFIXES, PRESENCE, TwoPartModel, whole_family
from ppdist.prepare.plots.plot_rows import PlotRows

if TYPE_CHECKING:
    from ppdist.prepare.plots.preparation import Prepared

_ADVICE = {
    PRESENCE: " The first part's terms are set by `zeros_formula=`, and its priors' names begin with 'presence_'.",
    POSITIVE: " The second part sees only the plots above zero.",
}


def prepare_two_parts(
    chosen: Parts, rows: PlotRows, prepare_part: Callable[[str, Parts, PlotRows], "Prepared"]
) -> "Prepared":
    """Check the response, prepare each part by its name, and join them."""
    assert chosen.presence is not None
    (formula,) = chosen.formulas
    values = rows.data[formula.outcome]
    whole_family(chosen.family).fitted_to(rows.table, formula, values, np.ones(len(values)))
    with concerning("the part", PRESENCE, _ADVICE[PRESENCE]):
        presence_rows = replace(rows, data=rows.data | {formula.outcome: 1.0 * (values > 0)})
        presence = prepare_part(PRESENCE, chosen.presence, presence_rows)
    with concerning("the part", POSITIVE, _ADVICE[POSITIVE]):
        positive = prepare_part(POSITIVE, chosen, rows.where(values > 0))
        _require_same_regions(presence.model, positive.model)
    # A covariate is within the plots' range where any plot has it, since a zero also says what to expect there.
    (design,) = positive.model.designs
    positive = replace(positive, model=replace(positive.model, designs=(design.covering(rows.data),)))

    columns = PlotColumns.of(rows.data)
    inputs = positive.inputs | {PREFIXES[PRESENCE] + name: value for name, value in presence.inputs.items()}
    return replace(
        presence,
        model=TwoPartModel.of(presence.model, positive.model),
        parts=[],
        columns=columns,
        inputs=inputs | {"plots": plots_digest(columns)},
        submodels={PRESENCE: presence, POSITIVE: positive},
    )


def _require_same_regions(presence: FrozenModel, positive: FrozenModel) -> None:
    lacking = [region for region in presence.kernel.regions if region not in positive.kernel.regions]
    if lacking:
        raise InputError(f"No plot in the region {listing(lacking)} is above zero. Merge it with another.")
