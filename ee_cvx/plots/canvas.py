"""What every figure shares."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..storage.disk import PathLike, require_writable, writing

SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", ":", "-.")
MARKERS = "os^Dv<>PX*"


class Picture(Figure):
    """A figure that a notebook shows by itself. A plain one shows only after pyplot has set up a backend."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def unless_changed(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of these settings of matplotlib that the user has left at their defaults."""
    now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
    return {key: value for key, value in settings.items() if now[key] == default[key]}  # type: ignore[index]


def styles() -> Iterator[dict[str, Any]]:
    """Line styles that differ in more than colour, so that they survive printing in grey."""
    for colour, dash, marker in zip(*map(itertools.cycle, (COLOURS, DASHES, MARKERS)), strict=False):
        yield {"color": colour, "linestyle": dash, "marker": marker}


def literal(text: object) -> str:
    """Users' text as a label: matplotlib would typeset $...$, and hide a label that starts with _."""
    label = str(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def save_figure(figure: Figure, path: PathLike, dpi: float = 130) -> None:
    path = require_writable(path, SUFFIXES)
    with writing(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):  # IEEE's checker rejects Type 3 fonts
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
