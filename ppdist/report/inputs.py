"""What a report says of a fit's inputs and priors, and the commands that make its results again."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppdist import defaults
from ppdist.io import provenance
from ppdist.io.model_arguments import model_arguments
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.model.two_part import PREFIXES
from ppdist.options import functions
from ppdist.report.numbers import number_text
from ppdist.report.tables import TextTable

_FIT_OPTIONS = (*MODEL_OPTIONS, *functions.FIT)


def fit_command(fit: StoredFit) -> str:
    """A store that has not kept its arguments gives those of its model, and placeholders for its files."""
    facts = fit.attributes
    arguments = facts.get(provenance.ATTRIBUTE)
    if arguments is None:
        given = model_arguments(fit) | {name: facts["inputs"][name] for name in ("method", "chains", "seed")}
        given |= {"plots": "PLOTS", "coords": list(fit.model.coords), "crs": fit.model.space.crs}
        arguments = provenance.recorded(_FIT_OPTIONS, given | {"confidential": fit.confidential})
    draws = {} if facts["draws"] == defaults.CHAIN_DRAWS else {"draws": facts["draws"]}
    return provenance.command_of("fit", _FIT_OPTIONS, arguments | draws | {"store": provenance.FIT})


def map_command(facts: Mapping[str, Any]) -> str | None:
    if provenance.ATTRIBUTE not in facts:
        return None
    return provenance.command_of(
        f"map {provenance.FIT}", functions.MAP, facts[provenance.ATTRIBUTE] | {"store": provenance.MAP}
    )


def columns_table(fit: StoredFit, sources: Mapping[str, str]) -> TextTable:
    """The responses and the covariates at the plots, with the rasters that a map took those from."""
    designs = [design for part in fit.model.submodels.values() for design in part.designs]
    levels = {name: own for design in designs for name, own in design.levels.items()}
    if fit.model.family.classes:
        levels[fit.model.loading.outcomes[0]] = list(fit.model.family.classes)
    roles = dict.fromkeys(fit.model.loading.outcomes, "response")
    roles |= {name: "covariate" for design in designs for name in design.formula.covariates if name not in roles}
    rows = []
    for name, role in roles.items():
        values = "" if fit.confidential else _range_text(pd.Series(fit.columns.data[name]))
        if name in levels:
            values = ", ".join(levels[name][:8]) + (
                f" and {len(levels[name]) - 8} more" if len(levels[name]) > 8 else ""
            )
        rows.append({"column": name, "role": role, "at the plots": values, "in the map": sources.get(name, "")})
    table = pd.DataFrame(rows)
    return TextTable.of(table.loc[:, (table != "").any()])


def _range_text(values: pd.Series) -> str:
    if not pd.api.types.is_numeric_dtype(values):
        return ""
    return "{} to {}, mean {}".format(*(number_text(float(each)) for each in values.agg(["min", "max", "mean"])))


def priors_table(fit: StoredFit) -> TextTable:
    """Flat priors are left out."""
    given = fit.attributes["given_priors"]
    rows = [
        {
            "parameter": PREFIXES[part] + name,
            "prior": _shortened(text),
            "set by": "the user" if text in given.values() else "default",
        }
        for part, model in fit.model.submodels.items()
        for name, text in model.priors.items()
        if text != "flat"
    ]
    return TextTable.of(pd.DataFrame(rows, columns=["parameter", "prior", "set by"]))


def _shortened(prior: str) -> str:
    """A prior such as U(0.1234567,8), with four significant digits in each number."""
    return re.sub(r"\d+\.\d+(e[-+]?\d+)?", lambda number: f"{float(f'{float(number[0]):.4g}'):g}", prior)
