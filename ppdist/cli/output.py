"""What commands print on standard output."""

import json
import math
import textwrap
from typing import Any

from ppdist.io.posterior import Posterior, stored_fit


def _facts(posterior: Posterior) -> dict[str, Any]:
    fit = stored_fit(posterior)
    return {
        "formula": fit.model.design.formula.text,
        "process": fit.model.process_name,
        "knots": fit.model.knots.shape[1],
        "priors": fit.model.priors,
        **{key: fit.attributes[key] for key in ("plots", "dropped_rows", "chains", "draws", "evaluations")},
    }


def summary_json(posterior: Posterior) -> str:
    parameters = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in posterior.summary().to_dict("index").items()
    }
    return json.dumps({"parameters": parameters, "notes": posterior.notes(), **_facts(posterior)}, indent=2)


def summary_text(posterior: Posterior) -> str:
    facts, table = _facts(posterior), posterior.summary().rename_axis(None)
    dropped = f" ({facts['dropped_rows']:,} rows dropped)" if facts["dropped_rows"] else ""
    formats = dict.fromkeys(table.columns, "{:.4g}") | {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "rhat": "{:.3f}"}
    notes = [f"Warning: {note}" for note in posterior.notes()] or ["The chains agree, and no check found a problem."]
    return "\n\n".join(
        [
            f"{facts['formula']}\n{facts['plots']:,} plots{dropped}, process {facts['process']}, "
            f"{facts['knots']:,} knots, {facts['chains']} chains of {facts['draws']:,} draws",
            table.to_string(formatters={column: pattern.format for column, pattern in formats.items()}),
            *(textwrap.fill(note, 110) for note in notes),
        ]
    )
