"""The reference pages for Python, the command line and job files, made from the code: `python -m manual.reference`."""

import inspect
import re
import textwrap
import typing

import typer

import ppdist
from manual.blocks import DOCS
from ppdist.cli.commands import app
from ppdist.cli.wording import with_job_keys
from ppdist.jobs import job_keys

_NOTICE = "<!-- python -m manual.reference makes this page from the code. Edit the code instead. -->"
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?: {4}.*\n?|\n)*)", re.MULTILINE)
_TYPE_NAMES = {str: "text", int: "whole number", float: "number", bool: "true or false", list: "list", dict: "table"}
_IN_ORDER = ("Model", "fit", "open_posterior", "Posterior", "predict", "predict_raster", "predict_totals")


def pages():
    """The text of each page, by its path."""
    parts = {"python": _python(), "commands": _commands(), "job-files": _job_files()}
    return {DOCS / "reference" / f"{name}.md": "\n\n".join([*blocks, _NOTICE]) + "\n" for name, blocks in parts.items()}


def write():
    for path, text in pages().items():
        path.write_text(text, "utf-8")


def _prose(text):
    """Markdown from a docstring or a line of help, in which a star or an angle bracket stands for itself."""
    pieces = re.split(r"(`[^`]*`)", text.replace("``", "`"))
    pieces[::2] = [re.sub(r"([*\[\]])", r"\\\1", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "".join(pieces)


def _table(heading, rows):
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in [heading, *rows]]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return "\n".join([lines[0], "|---" * len(heading) + "|", *lines[1:]])


def _python():
    yield "# Python"
    yield "These are all the public names of `ppdist`. A program that is written against them works in later releases."
    for name in dict.fromkeys([*_IN_ORDER, *sorted(ppdist.__all__, key=str.lower)]):
        public = getattr(ppdist, name)
        yield f"## {name}"
        yield from _docstring(public)
        members = vars(public).items() if inspect.isclass(public) else ()
        for member, value in members:
            if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                yield f"### {name}.{member}{'()' if inspect.isfunction(value) else ''}"
                yield from _docstring(value)


def _docstring(public):
    description, *sections = _SECTION.split(inspect.getdoc(public) or "")
    yield _prose(description.strip())
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        entries = _ENTRY.findall(body)
        if heading == "Parameters":
            defaults = _defaults(public)
            yield _table(["Argument", "Default", "Meaning"], [_argument_row(*entry, defaults) for entry in entries])
        elif heading == "Examples":
            for paragraph in body.strip().split("\n\n"):
                yield f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else _prose(paragraph)
        elif all(text.strip() for _, text in entries):
            for name, text in entries:
                yield f"**{heading}** `{name}`. {_prose(textwrap.dedent(text).strip())}"
        else:
            yield f"**{heading}.** {_prose(body.strip())}"


def _argument_row(heading, text, defaults):
    """The heading of a docstring's entry has one or more names, and may have their type after a colon."""
    names, _, kind = heading.partition(" : ")
    names, kind = names.split(", "), kind.removesuffix("optional").removesuffix(", ")
    meaning = _prose(text) + (f" Type: {_prose(kind)}." if kind else "")
    return ", ".join(f"`{name}`" for name in names), ", ".join(defaults.get(name, "") for name in names), meaning


def _defaults(public):
    parameters = inspect.signature(public).parameters.values()
    return {each.name: "required" if each.default is each.empty else f"`{each.default!r}`" for each in parameters}


def _commands():
    yield "# The command line"
    yield (
        "`ppdist COMMAND --help` prints the same. A command exits with 0 if it succeeds, with 2 for a mistake in its "
        "inputs, and with 1 for any other failure."
    )
    for name, command in typer.main.get_command(app).commands.items():
        context = command.make_context(f"ppdist {name}", [], resilient_parsing=True)
        yield f"## ppdist {name}"
        yield _prose(inspect.cleandoc(command.help))
        yield f"    ppdist {name} {' '.join(command.collect_usage_pieces(context))}"
        sections = command.sections(context)
        for heading, rows in sections.items():
            if rows := [(f"`{label}`", _prose(text)) for label, text in rows if "--help" not in label]:
                yield _table([heading, "Meaning"], rows)


def _job_files():
    yield "# Job files"
    yield (
        "`ppdist run JOB.toml` takes these sections and keys. Only `[model]` and `[fit]` are required. "
        "[Clusters, buckets and job files](../clusters.md#job-files) has an example, and says how a job runs."
    )
    sections = {f"[{name}]": options for name, options in job_keys.SECTIONS.items()}
    sections |= {f'[cluster] with type = "{name}"': options for name, options in job_keys.CLUSTERS.items()}
    for heading, options in (sections | {"[cluster.tls]": job_keys.TLS}).items():
        yield f"## `{heading}`"
        yield _table(["Key", "Value", "Default", "Meaning"], map(_key_row, options))


def _key_row(option):
    kinds = typing.get_args(option.kind.toml_type) if "|" in str(option.kind.toml_type) else ()
    if typing.get_origin(option.kind.toml_type) in (list, dict) or not kinds:
        kinds = (option.kind.toml_type,)
    names = dict.fromkeys(_TYPE_NAMES.get(typing.get_origin(kind) or kind, "date") for kind in kinds)
    default = "required" if option.required else "" if option.default in (None, ()) else f"`{_toml(option.default)}`"
    return f"`{option.key}`", ", ".join(names), default, _prose(with_job_keys(option.help))


def _toml(value):
    return f'"{value}"' if isinstance(value, str) else str(value).lower()


if __name__ == "__main__":
    write()
