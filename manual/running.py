"""Running one page of the manual, in a copy of the example files."""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from typer.testing import CliRunner

from manual import demo_check, pictures, stac
from manual.blocks import blocks_of, with_outputs
from ppdist.cli.commands import app

# Unless its output is to be written, a page only has to work. Its commands then get these options too.
_SHORT_FIT = ["--chains", "1", "--draws", "100"]
_SHORT_SEARCH = ["--process", "modified", "--knots", "16", "--kernel", "exponential", "--method", "mode"]
_SHORT_PREDICTION = ["--draws", "50"]
_PROGRESS_BAR = re.compile(r"^.*━.*\n", re.MULTILINE)
_SLOW_SECONDS = 10  # of CPU time, beyond which a command is named, to help in keeping the checks short
_WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*)\n(?:  .*\n)?", re.MULTILINE)  # with the place that raised it


class PageError(Exception):
    """A block of a page has failed."""


def run_page(page, files, *, write):
    """Returns the seconds that it took."""
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve() / "work"
        if page.suffix == ".ipynb":
            _run_notebook(page, shutil.copytree(page.parent, folder), write=write)
        else:
            with contextlib.chdir(shutil.copytree(files, folder)):
                _run_text(page, write=write)
    return time.perf_counter() - began


def _run_text(page, *, write):
    text = page.read_text("utf-8")
    blocks = blocks_of(text)
    is_shown = any(block.shown for block in blocks)
    added = {} if is_shown and write else dict.fromkeys(["map", "totals"], _SHORT_PREDICTION)
    demo = next((block for block in blocks if "ppdist demo" in block.commands), None)
    if added and demo is None:  # the page would no longer find the demo's fit
        added |= {"fit": _SHORT_FIT, "--auto": _SHORT_SEARCH, "--method": ["--method", "mode"]}
    namespace = {}
    outputs = {}
    with stac.serving(Path.cwd()) if "STAC_API" in text else contextlib.nullcontext():
        for block in blocks:
            output = _run_block(block, namespace, added)
            if block.shown:
                outputs[block.shown] = _portable(output, Path.cwd())
            if block is demo:  # which ends in the demo's folder
                demo_check.check(Path.cwd(), output)
    pictures.draw(page, write=write)
    if write:
        page.write_text(with_outputs(text, outputs), "utf-8")


def _run_block(block, namespace, added):
    """Returns what it printed, after each of its commands if it has any."""
    if block.kind == "file":
        Path(block.name).write_text(block.text, "utf-8")
        return ""
    if block.kind == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(action="ignore"):
            exec(compile(block.text, "a block of the page", "exec"), namespace)
        return printed.getvalue()
    if block.kind == "r" and shutil.which("Rscript") is None:
        print("A block of R code is skipped, because Rscript is not installed.", flush=True)
        return ""
    if block.kind == "r":
        return _run_program(["Rscript", "-e", block.text])
    return "".join(f"$ {command}\n{_run_command(command, added)}" for command in block.commands)


def _run_command(command, added):
    """ppdist runs in this process, which spares each command the seconds of its imports.

    `added` has further options, by the command or the flag that they go with.
    """
    program, *arguments = shlex.split(command.replace("\\\n", " "), comments=True)
    if program == "cd":
        os.chdir(*arguments)
        return ""
    if program != "ppdist":
        return _run_program(["bash", "-c", command])
    cues = {arguments[0], *(word for word in arguments if word.startswith("--"))}
    arguments += [option for word, options in added.items() if word in cues for option in options]
    began = time.process_time()
    result = CliRunner().invoke(app, arguments)
    if (seconds := time.process_time() - began) > _SLOW_SECONDS:
        print(f"    {seconds:.0f} s for ppdist {shlex.join(arguments)}", flush=True)
    if result.exit_code:
        raise PageError(f"{command}\n{result.output}{result.exception!r}")
    return result.output


def _run_program(arguments):
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode:
        raise PageError(f"{arguments[-1]}\n{done.stdout}{done.stderr}")
    return done.stdout


def _portable(output, folder):
    """The output without this machine's paths, bars of progress, or spaces at the ends of its lines."""
    output = _PROGRESS_BAR.sub("", output)
    output = _WARNING.sub(r"\1\n", output).replace(f"{folder}{os.sep}", "").replace(f"{folder.parent}{os.sep}", "")
    return re.sub(r" +$", "", output, flags=re.MULTILINE)


def _run_notebook(path, folder, *, write):
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(folder)}}
    NotebookClient(notebook, record_timing=False, coalesce_streams=True, resources=resources).execute()
    if not write:
        return
    for cell in notebook.cells:
        if cell.source.startswith("%pip"):  # its output names the package index
            cell.outputs = []
        for output in cell.get("outputs", ()):
            if output.output_type == "stream":
                output.text = _portable(output.text, folder)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
