"""The summary of a fit, as text and as JSON."""

import json
import math
import textwrap
from collections.abc import Callable
from typing import Any

from ppdist.cli.wording import with_flags
from ppdist.errors import printable
from ppdist.io.model_arguments import process_and_kernel_arguments
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.model.frozen import FrozenModel
from ppdist.model.methods import Method

_NOTE_WIDTH = 110  # characters in a line
_DIAGNOSTIC_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "rhat": "{:.3f}"}


def summary_json(posterior: Posterior) -> str:
    """The parameters, the notes, the model's settings and the facts of the run. A number that is not finite is null."""
    fit = stored_fit(posterior)
    parameters = {
        name: {statistic: value if math.isfinite(value) else None for statistic, value in row.items()}
        for name, row in posterior.summary().to_dict("index").items()
    }
    content = {
        "parameters": parameters,
        "notes": [with_flags(note) for note in posterior.notes()],
        **_settings(fit.model),
        **{key: fit.attributes[key] for key in ("plots", "dropped_rows", "method", "chains", "draws", "evaluations")},
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "laplace_error": posterior.laplace_error,
        **({"choice": posterior.choice.encode()} if posterior.choice else {}),
    }
    return json.dumps(content, indent=2)


def _settings(model: FrozenModel) -> dict[str, Any]:
    """The model as it was fitted, with its defaults filled in. Most keys are the names of `Model`'s arguments."""
    variation = model.variation.arguments(model.kernel)
    return {
        "formula": "; ".join(model.formulas),
        **{name: model.response_arguments.get(name) for name in ("family", "link", "zeros_formula")},
        **model.noise.arguments,
        "classes": list(model.family.classes),
        "baseline": model.family.arguments.get("baseline"),
        **process_and_kernel_arguments(model),
        "varying": list(model.loading.varying),
        **{name: variation[name] for name in ("local_covariance", "factors", "adaptive", "time", "dynamic")},
        "evolving": list(model.variation.evolution.names),
        "knots": model.knots.shape[1],
        "priors": model.priors,
    }


def summary_text(posterior: Posterior, wording: Callable[[str], str] = with_flags) -> str:
    """A heading that describes the model, the table of parameters, and the notes in the given `wording`."""
    fit = stored_fit(posterior)
    warnings = [f"Warning: {wording(note)}" for note in posterior.notes()]
    remarks = _approximation_remarks(posterior) + (warnings or [fit.method.all_clear])
    # Wrapping at a hyphen would cut a flag in two.
    paragraphs = [textwrap.fill(printable(remark), _NOTE_WIDTH, break_on_hyphens=False) for remark in remarks]
    return "\n\n".join(["\n".join(fit.description), _parameter_table(posterior, fit.method), *paragraphs])


def choice_text(posterior: Posterior, wording: Callable[[str], str] = with_flags, command: str = "") -> str:
    """What `auto` tried, and how to get the same fit without it: by this `command` if it is known. Else it is empty."""
    choice = posterior.choice
    if choice is None:
        return ""
    options = [wording(f"`{name}={value!r}`") for name, value in choice.options.items()]
    if command:
        heading, lines = "This command gives the same fit:", [" ".join([command, *options])]
    else:
        heading, lines = wording("In place of `auto=True`, these give the same fit:"), options
    return "\n".join([choice.account, "", heading, *(f"  {printable(line)}" for line in lines), "", ""])


def _parameter_table(posterior: Posterior, method: Method) -> str:
    table = posterior.summary().rename_axis(None).rename(index=printable)
    table = table.drop(columns=[column for column in _DIAGNOSTIC_FORMATS if column not in method.diagnostics])
    formatters = {column: _DIAGNOSTIC_FORMATS.get(column, "{:.4g}").format for column in table.columns}
    return str(table.to_string(formatters=formatters))


def _approximation_remarks(posterior: Posterior) -> list[str]:
    """A remark on the error of the approximation and on the marginal likelihood, as far as the fit has those."""
    error = stored_fit(posterior).method.caveat
    if posterior.laplace_error is not None:
        error = f"Estimated error of the approximation: {posterior.laplace_error:.2f} posterior SDs."
    if not error:
        return []
    if posterior.log_marginal_likelihood is None:
        return [error]
    return [f"Log marginal likelihood: {posterior.log_marginal_likelihood:.2f}. {error}"]
