"""A study's figures: means with 95% confidence bands, legible in grey."""

import math
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.textpath import TextPath
from matplotlib.ticker import MaxNLocator

from ..problem.units import digits_apart, show
from .canvas import COLOURS, DASHES, MARKERS, literal, save_figure, unless_changed

if TYPE_CHECKING:
    import pandas as pd

_AXES = {
    "efficiency": ("Mean efficiency (Mbit/J)", 1e-6),
    "ratio_of_means": ("Mean bits over mean energy (Mbit/J)", 1e-6),
    "capacity": ("Mean capacity (Mbit/s)", 1e-6),
    "share_of_offline": ("Share of the offline mean (%)", 100),
    "harvest_energy": ("Energy from the battery (J)", 1),
    "grid_energy": ("Energy from the grid (J)", 1),
    "objective": ("Mean objective", 1),
    "outage": ("Mean outage (s)", 1),
    "failure_rate": ("Runs that fail (%)", 100),
    "outage_rate": ("Runs with an outage (%)", 100),
}
_OBJECTIVE_AXES = {  # by a ready objective's name, and whether it is per joule
    ("throughput", False): ("Mean weighted bits (Mbit)", 1e-6),
    ("least_energy", False): ("Mean weighted energy (J)", 1),
    ("max_min", False): ("Mean of the least user's rate (Mbit/s)", 1e-6),
    ("max_min", True): ("Mean of the least user's bits a joule (Mbit/J)", 1e-6),
    ("proportional_fairness", False): ("Mean weighted sum of log(rate in bit/s)", 1),
    ("proportional_fairness", True): ("Mean of the users' geometric mean (Mbit/J)", 1e-6),
}
_X_LABELS = {"harvest_rate": "Harvest rate (J/s)", "iterations": "Dinkelbach iterations", "users": "Number of users"}
_CAPS = {"max_transmit_power": "transmit cap", "max_grid_power": "grid cap"}
_KNOWN = ("offline", "paper", "lookahead", "dp")  # each keeps its look from figure to figure
_COLUMN, _PAGE = 3.5, 7.16  # inches: the widths of an IEEE paper
_PLOT_HEIGHT, _MARGIN = 2.6, 0.1  # inches: of the panels with their labels; beside the legend
_IN_PRINT = {"font.size": 8, "lines.linewidth": 1.1, "lines.markersize": 4, "lines.markerfacecolor": "white"}
_BESIDE_A_LABEL = 0.9  # inches, for its line and the margins
_DPI = 300


def _words(name: str) -> str:
    return name.replace("_", " ").replace(".", " ")


def _setting(name: str, value: Any, unit: str, column: "pd.Series") -> str:
    """A grid field with its value, for a legend or a title, in enough digits to tell it from the column's others."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return f"{_words(name)} {value}"
    numbers = [float(one) for one in column.unique() if isinstance(one, int | float | np.number)]
    return f"{_CAPS.get(name, _words(name))} {show(float(value), unit, digits_apart(numbers, unit))}"


def _x_label(field: str, unit: str | None) -> str:
    if field in _X_LABELS and unit != "dBm":
        return _X_LABELS[field]
    return _words(field).capitalize() + (f" ({unit})" if unit else "")


def _as_shown(table: "pd.DataFrame", units: dict[str, str], x: str) -> "pd.DataFrame":
    """With the watts of a field whose unit is dBm as levels; and as text what no axis or legend could hold."""
    table = table.copy()
    for name, unit in units.items():
        if unit == "dBm":
            table[name] = (10 * np.log10(table[name]) + 30).round(9)
        if table[name].dtype.kind == "f" and (table[name].isna().any() or (name == x and np.isinf(table[name]).any())):
            table[name] = table[name].map("{:g}".format)
    if x in table and table[x].dtype.kind not in "iuf":
        table[x] = table[x].map(literal)
    return table


def _coverage(counts: "pd.Series", most_runs: int) -> list[str]:
    """A note for the legend, if a curve's means are over fewer runs than the study has."""
    least, most = counts.min(), counts.max()
    if least == most_runs:
        return []
    return [f"{least:,} runs" if least == most else f"{least:,} to {most:,} runs"]


def _by_iterations(table: "pd.DataFrame") -> "pd.DataFrame":
    """Schemes "paper:N" become one curve over N, and the others level lines beside it."""
    caps = table.scheme.str.extract(r"^paper:(\d+)$")[0].astype(float)
    ends = [caps.min(), caps.max()]
    spread = table.assign(iterations=[ends if math.isnan(cap) else [cap] for cap in caps])
    converged = table.scheme.replace("paper", "paper, converged")
    return (
        spread.assign(scheme=converged.where(caps.isna(), "paper")).explode("iterations").astype({"iterations": float})
    )


def _wrapped(label: str, inches: float) -> str:
    """In lines of at most about that width."""
    points = TextPath((0, 0), " ".join(label.split()) or "-").get_extents().width
    return textwrap.fill(label, max(int(len(label) * 72 * inches / points), 10))


def _curves(
    panel: Axes,
    rows: "pd.DataFrame",
    chart: Any,
    factors: dict[str, float],
    others: dict[str, str],
    whole: "pd.DataFrame",
) -> None:
    """A curve for each scheme and each setting of the `others`. Labels are for the `whole` table, of all panels."""
    names = list(dict.fromkeys([*_KNOWN, *rows.scheme]))
    capped = [name for name in rows.scheme.unique() if name.split(":")[0] == "paper"]
    counted = "objective_runs" if chart.y == "objective" else "runs"
    counts = {key: group[counted] for key, group in whole.groupby(["scheme", *others], sort=False)}
    settings: list[tuple[Any, ...]] = []
    users_colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", COLOURS)
    colours = unless_changed({"axes.prop_cycle": COLOURS}).get("axes.prop_cycle", users_colours)
    for (scheme, *setting), curve in rows.groupby(["scheme", *others], sort=False):
        if chart.along and curve[chart.along].dtype.kind in "iuf":
            curve = curve.sort_values(chart.along)
        if tuple(setting) not in settings:
            settings.append(tuple(setting))
        look = names.index("paper" if capped == [scheme] else scheme)
        settings_shown = [_setting(n, v, others[n], whole[n]) for n, v in zip(others, setting, strict=True)]
        notes = [*settings_shown, *_coverage(counts[scheme, *setting], whole.runs.max())]
        # A label that the user wrote for this figure may hold mathematics. A name is only text.
        parts = [chart.labels.get(scheme, literal(scheme)), *map(literal, notes)]
        label = (
            ", ".join(parts) if scheme in chart.labels else _wrapped(", ".join(parts), chart.width - _BESIDE_A_LABEL)
        )
        x, mean = (curve[axis] * factors[axis] if axis in factors else curve[axis] for axis in (chart.x, chart.y))
        colour = colours[look % len(colours)]
        lap, place = divmod(settings.index(tuple(setting)), len(DASHES))  # once the dashes run out, the marker changes
        dash = DASHES[place if others else look % len(DASHES)]
        if (half := curve.get(f"{chart.y}_ci")) is not None:
            half = half * factors[chart.y]
            panel.fill_between(x, mean - half, mean + half, color=colour, alpha=0.13, linewidth=0)
        panel.plot(x, mean, dash, color=colour, label=label, marker=MARKERS[(look + lap) % len(MARKERS)])


def _legend_below(figure: Figure, panel: Axes, most_columns: int) -> None:
    """In as many columns as fit. The figure grows in height to hold the legend, so that the panels keep their size."""
    handles, labels = panel.get_legend_handles_labels()
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.6
        )
        width, height = np.array(legend.get_window_extent().size) / figure.dpi
        if columns == 1 or width + _MARGIN <= figure.get_figwidth():
            break
        legend.remove()
    figure.set_size_inches(figure.get_figwidth(), _PLOT_HEIGHT + height)


def draw_chart(
    table: "pd.DataFrame",
    units: dict[str, str],
    chart: Any,
    where: Path,
    objective: tuple[str, bool] | None = None,
    stations: Collection[str] = (),
) -> None:
    """Write `chart` as PNG and PDF.

    units: the unit in which to show each grid field. objective: which ready one the column `objective` holds, if any.
    stations: their names. A grid field such as "a.users" is that of one station.
    """
    table = _as_shown(table, units, chart.x if chart.x in units else chart.y)
    table = _by_iterations(table) if "iterations" in (chart.x, chart.y) else table
    groups = list(table.groupby(chart.panels, sort=False)) if chart.panels else [(None, table)]
    chart = chart._replace(width=chart.width or (_COLUMN if len(groups) == 1 else _PAGE))
    others = {name: unit for name, unit in units.items() if name not in (chart.along, chart.panels)}
    metrics = _AXES | ({"objective": _OBJECTIVE_AXES[objective]} if objective else {})
    factors = {name: factor for name, (_, factor) in metrics.items()}

    def label_of(axis: str) -> str:
        station, _, field = axis.rpartition(".")
        if station in stations:
            return literal(f"{_x_label(field, units[axis])} at station {station}")
        return metrics[axis][0] if axis in metrics else literal(_x_label(axis, units.get(axis)))

    with matplotlib.rc_context(unless_changed(_IN_PRINT) | dict(chart.rc)):  # type: ignore[arg-type]
        figure = Figure(figsize=(chart.width, _PLOT_HEIGHT), layout="constrained")
        axes = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
        for panel, (value, rows) in zip(axes, groups, strict=True):
            _curves(panel, rows, chart, factors, others, table)
            panel.set_xlabel(label_of(chart.x) if chart.xlabel is None else chart.xlabel)
            if chart.panels:
                title = _setting(chart.panels, value, units[chart.panels], table[chart.panels])
                panel.set_title(literal(title), fontsize="medium")
            if chart.rc.get("axes.grid", True):
                panel.grid(alpha=chart.rc.get("grid.alpha", 0.3))
            if chart.x.rpartition(".")[2] in ("iterations", "users", "subcarriers"):
                panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes[0].set(ylabel=label_of(chart.y) if chart.ylabel is None else chart.ylabel, yscale=chart.scale)
        _legend_below(figure, axes[0], 2 if others else 4)
        for suffix in (".png", ".pdf"):
            save_figure(figure, where / f"{chart.name}{suffix}", _DPI)
