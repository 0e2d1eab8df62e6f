"""What a figure of a study shows, as the user asks for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..problem.errors import InputError, brief, choose, known_fields
from ..problem.fields import Rule
from .keywords import cell

METRICS = (
    "efficiency",
    "ratio_of_means",
    "capacity",
    "share_of_offline",
    "harvest_energy",
    "grid_energy",
    "objective",
    "outage",
    "failure_rate",
    "outage_rate",
)
# The groups of matplotlib's settings that change only a figure's look. Others can run programs.
_LOOKS = ("axes", "figure", "font", "grid", "legend", "lines", "mathtext", "patch", "xtick", "ytick")


class Chart(NamedTuple):
    """`y` against `x`, with a panel for each value of the grid field `panels`."""

    name: str
    x: str  # a grid field or one of METRICS
    y: str | None = None  # likewise; by default the variants' own objective, or else the efficiency
    panels: str | None = None
    scale: str = "linear"
    along: str | None = None  # the grid field whose values a curve joins, where neither axis is one
    xlabel: str | None = None
    ylabel: str | None = None
    labels: Mapping[str, str] = {}  # for the legend, by scheme
    width: float | None = None  # inches
    rc: Mapping[str, Any] = {}  # matplotlib's settings


def _settings(given: Any) -> dict[str, Any]:
    """In a study file, font.size = 9 is a table within a table."""
    if not isinstance(given, Mapping):
        raise InputError(f"figure rc must be a table of matplotlib's settings, got {brief(given)}")
    flat: dict[str, Any] = {}
    for key, value in given.items():
        flat |= (
            {f"{key}.{name}": part for name, part in _settings(value).items()}
            if isinstance(value, Mapping)
            else {key: value}
        )
    return flat


def _looks(given: Any) -> dict[str, Any]:
    import matplotlib

    settings = _settings(given)
    for key, value in settings.items():
        # matplotlib would evaluate a cycle that is given as text.
        runs_code = key == "figure.hooks" or (key == "axes.prop_cycle" and isinstance(value, str))
        if runs_code or str(key).partition(".")[0] not in _LOOKS:
            raise InputError(
                f"figure rc cannot set {brief(key)}; set that in matplotlib.rcParams, or in a matplotlibrc"
            )
    try:
        matplotlib.RcParams(settings)
    except (KeyError, ValueError) as error:
        raise InputError(f"figure rc: {error}") from None
    return settings


def read_chart(given: Any, grid: Mapping[str, list[Any]], schemes: Mapping[str, Any]) -> Chart:
    fields = known_fields("figure", given._asdict() if isinstance(given, Chart) else given, Chart._fields)
    name = fields.get("name")
    if not isinstance(name, str) or not name.replace("-", "").replace("_", "").isalnum() or name == "results":
        raise InputError(
            f'a figure needs a name of letters, digits and dashes, other than "results"; got {brief(name)}'
        )

    def chosen(key: str, allowed: Any) -> str | None:
        return None if fields.get(key) in (None, "") else choose(f"figure {key}", fields[key], allowed)

    axes = [key for key, values in grid.items() if not isinstance(cell(values[0]), tuple)]
    axes += ["iterations"] * any(scheme.startswith("paper:") for scheme in schemes)
    x = choose("figure x", fields.get("x"), [*axes, *METRICS])
    y = chosen("y", [*METRICS, *(key for key in axes if key != x and x in METRICS)])
    panels = chosen("panels", [key for key in grid if key not in (x, y)])
    free = [key for key in grid if key != panels]
    along = x if x not in METRICS else y if y in axes else chosen("along", free) or next(iter(free), None)
    texts = [None if fields.get(key) is None else str(fields[key]) for key in ("xlabel", "ylabel")]
    labels = {
        key: str(text) for key, text in known_fields("figure labels", fields.get("labels") or {}, schemes).items()
    }
    width = (
        None if fields.get("width") is None else Rule("", positive=True, most=100).read("figure width", fields["width"])
    )
    settings = _looks(fields["rc"]) if fields.get("rc") else {}
    return Chart(
        name,
        x,
        y,
        panels,
        chosen("scale", ("linear", "log")) or "linear",
        along,
        texts[0],
        texts[1],
        labels,
        width,
        settings,
    )
