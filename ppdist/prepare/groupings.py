"""What a user is told of the group effects at new sites."""

from ppdist.errors import warn
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites
from ppdist.progress import log

# With fewer groups than this round number, they are taken to be areas such as counties, and not plots or clusters.
_FEW_GROUPS = 100


def report_unnamed_groups(request: PredictionRequest, remedy: str) -> None:
    """Say which group effects are noise, because the sites name no groups. `remedy` says how to give a column {0}."""
    effects = {
        effect.written.name: effect
        for columns in request.all_site_columns
        for effect in columns.effects
        if not columns.names_groups(effect)
    }
    for name, effect in effects.items():
        column = next(column for column in effect.written.columns if column not in request.groupings)
        if len(effect.groups) < _FEW_GROUPS:
            warn(
                f"Nothing gives {column!r}, so the effect of {name!r} is taken as noise at each site, and averages out "
                f"in a total. If its {len(effect.groups)} groups are areas, {remedy.format(column)}."
            )
        else:
            log.info("The effect of %r is taken as noise at each site.", name)


def new_group_warnings(request: PredictionRequest, sites: Sites) -> set[str]:
    """A warning for each grouping in which any of the sites is in a group that no plot had."""
    columns = request.all_site_columns[0]  # of two parts, the first has all the plots
    return {
        f"Some groups of {effect.written.name!r} had no plot, so their effects are drawn from the spread among the "
        "others. If all groups should have plots, check their labels."
        for outcome, design in enumerate(columns.designs)
        for number, effect in enumerate(design.groups)
        if columns.names_groups(effect)
        and len(effect.groups) < _FEW_GROUPS
        and (sites.design[:, columns.group_columns(outcome, number).code] < 0).any()
    }
