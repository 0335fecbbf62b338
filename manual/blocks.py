"""The blocks of a Markdown page that are run.

    sh         commands
    console    commands after a `$`, each followed by its output
    python     code, whose output is in any `text` block that comes straight after it

A comment on the line before a block can say `not run: REASON`, or `file: NAME` to have the block written to that file.
A comment `given: COMMAND` is a block of its own, for what a page takes to have been done already.
"""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
_BLOCK = re.compile(
    r"^<!-- given: (?P<given>.*?) -->$"
    r"|^(?:<!-- (?P<note>not run|file): (?P<detail>[^\n]*) -->\n)?```(?P<language>\w*)\n(?P<body>.*?)^```$"
    r"(?:\n\n```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
_RUN = ("sh", "console", "python", "r")


@dataclass(frozen=True)
class Block:
    kind: str  # its language, or "file"
    text: str
    shown: tuple[int, int] | None = None  # the span of the page that holds its output, with a console's commands
    name: str = ""  # of a file

    @property
    def commands(self):
        """Each command as it is written, with any lines that continue it."""
        start = r"^\$ " if self.kind == "console" else r"^(?=\S)"
        return re.findall(start + r"((?:.*\\\n)*.*)$", self.text, re.MULTILINE)


def blocks_of(page):
    """The blocks that are to be run or written, in the order of the page's text."""
    blocks = []
    for match in _BLOCK.finditer(page):
        language = match["language"]
        if match["given"]:
            blocks.append(Block("sh", match["given"]))
        elif match["note"] == "file":
            blocks.append(Block("file", match["body"], name=match["detail"]))
        elif language in _RUN and not match["note"]:
            shown = "body" if language == "console" else None if match["output"] is None else "output"
            blocks.append(Block(language, match["body"], shown and match.span(shown)))
    return blocks


def with_outputs(page, outputs):
    """The page's text, with each span of the dictionary `outputs` replaced by its text."""
    for (start, stop), text in sorted(outputs.items(), reverse=True):
        page = page[:start] + text + page[stop:]
    return page
