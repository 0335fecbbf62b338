"""Options that several commands have, and that no Python function has."""

from ppdist.options import kinds
from ppdist.options.declaration import Option, Topic

JSON = Option("json", kinds.SWITCH, "Print JSON.", Topic.OUTPUT, default=False)


def out_option(metavar: str, help_text: str, *, required: bool = True) -> Option:
    """The flag `--out`, for a command that writes to a file what its Python function returns."""
    return Option("out", kinds.PATH, help_text, Topic.OUTPUT, metavar, required=required)
