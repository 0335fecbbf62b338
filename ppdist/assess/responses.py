"""The plots' responses as a baseline carries them over to held-out sites."""

from collections.abc import Iterator
from typing import NamedTuple

from ppdist.core.jit import Array
from ppdist.jobs.scoring.forecasts import HeldOut, request_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.request import PredictionRequest


class Responses(NamedTuple):
    """One outcome. A count is carried over in proportion to its trials or exposure, which are its size."""

    seen: Array  # flags the plots that have it
    values: Array  # at those: as they were measured, or the positions of their classes
    sizes: Array
    new_sizes: Array  # of the held-out sites


def responses_of(model: FrozenModel, columns: PlotColumns, held: HeldOut) -> Iterator[Responses]:
    request = request_of(model)
    sites = held.sites
    for j, outcome in enumerate(columns.outcomes(model)):
        _, offset_column = design_columns(request, j)
        family = model.family.of_outcome(j)
        measured = columns.data[model.loading.outcomes[j]][outcome.seen]
        yield Responses(
            outcome.seen,
            outcome.values if model.family.scored_classes else measured,
            family.sizes(outcome.trials, None if offset_column is None else outcome.offset),
            family.sizes(sites.sizes, None if offset_column is None else sites.design[:, offset_column]),
        )


def design_columns(request: PredictionRequest, outcome: int) -> tuple[list[int], int | None]:
    """An outcome's columns of `Sites.design` in all parts of the model, and the last part's column of its offset."""
    columns: list[int] = []
    start = 0
    for part in request.all_site_columns:
        design = part.designs[outcome]
        first = start + part.outcome_spans[outcome].start
        columns += range(first, first + len(design.coefficients))
        offset = first + len(design.coefficients) if part.uses_offset(design) else None
        start += part.width
    return columns, offset
