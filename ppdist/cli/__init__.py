"""The command line: arguments in, tables and progress out."""

from ppdist.cli.commands import app


def main() -> None:
    app(prog_name="ppdist")
