"""How a notebook shows a fit."""

import html
from collections.abc import Sequence

import pandas as pd

from ppdist.errors import printable
from ppdist.io.stores.posterior_store import StoredFit

_MOST_ROWS = 40  # of parameters: about one screen


def notebook_view(fit: StoredFit, summary: pd.DataFrame, notes: Sequence[str]) -> str:
    """HTML with the model, its parameters and any reasons to doubt it. A user's labels stay text."""
    heading = "<br>".join(f"<code>{_text(line)}</code>" for line in fit.description)
    columns = ["mean", "sd", "q2.5", "q50", "q97.5", *fit.method.diagnostics]
    table = summary[columns].rename(index=printable).to_html(max_rows=_MOST_ROWS, float_format="{:.4g}".format)
    remarks = [f"<b>Warning:</b> {_text(note)}" for note in notes] or [fit.method.all_clear]
    remarks += filter(None, [fit.method.caveat])
    paragraphs = "".join(f"<p>{remark}</p>" for remark in remarks)
    # These classes keep Jupyter from typesetting what lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}{paragraphs}</div>'


def _text(text: str) -> str:
    return html.escape(printable(text))
