"""The command line: arguments in, tables and progress out."""

import atexit
import gc
import io
import sys

from ppdist.cli.commands import app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may have letters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # else Python spends half a second on garbage as it exits
    app(prog_name="ppdist")
