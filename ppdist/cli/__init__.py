"""The command line: arguments in, tables and progress out."""

import atexit
import gc
import io
import sys

from ppdist.cli.stopping import stop_on_signals


def main() -> None:
    """Run the program. Unlike an import of ppdist, this takes over the signals of the process."""
    stop_on_signals()
    from ppdist.cli.commands import app  # after that, so that Ctrl-C during the import shows no traceback

    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may have letters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # else Python spends half a second on garbage as it exits
    app(prog_name="ppdist")
