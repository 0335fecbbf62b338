"""What all pictures share. A user's label is drawn as it stands: `$` starts no formula."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ppdist.core.jit import Array
from ppdist.errors import printable

# The first two are from Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072b2"
ORANGE = "#d55e00"
GREY = "#888888"

# Round numbers, beyond which a picture gets slower to draw and no clearer.
MOST_POINTS = 5000  # in a scatter plot
MOST_PLACES = 50_000  # on a map


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return image_bytes(self)


@contextmanager
def plain_text() -> Iterator[None]:
    """The style of all pictures, in which no text is parsed as a formula."""
    settings: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False, "font.size": 11}
    with matplotlib.rc_context(settings | {"axes.spines.top": False, "axes.spines.right": False}):
        yield


def image_bytes(figure: Figure, suffix: str = ".png") -> bytes:
    """The content of a PNG, PDF or SVG file."""
    content = io.BytesIO()
    with plain_text(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks is drawn as a box
        figure.savefig(content, format=suffix[1:], dpi=100, metadata={"Software": None} if suffix == ".png" else None)
    return content.getvalue()


def panels(titles: Sequence[str], across: int = 2, height: float = 4.0) -> tuple[Figure, list[Any]]:
    """A figure with a pane for each title, in rows of `across` panes that are `height` inches high."""
    columns = min(across, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Picture(figsize=(9.6 if columns > 1 else 6.4, height * rows), layout="constrained")
    panes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(titles))]
    for pane, title in zip(panes, titles, strict=True):
        pane.set_title(printable(title)[:60], fontsize=11)
    return figure, panes


def as_map(pane: Any, geographic: bool, latitude: float) -> None:
    """Give a pane the proportions of a map around this latitude, and plain coordinates on its axes."""
    pane.set_aspect(1 / max(math.cos(math.radians(latitude)), 0.05) if geographic else "equal")
    pane.ticklabel_format(style="plain")
    pane.locator_params(nbins=4)
    pane.tick_params(labelsize=9)


def unwrapped(east: Array, geographic: bool) -> Array:
    """East coordinates, with longitudes from 0 to 360 if the places lie across the antimeridian."""
    return east % 360 if geographic and np.ptp(east % 360) < np.ptp(east) - 90 else east
