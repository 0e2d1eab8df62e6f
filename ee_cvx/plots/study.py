"""A study's figures: means with 95% confidence bands, legible in grey."""

import math
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..problem.units import show
from .canvas import COLOURS, DASHES, MARKERS, literal, save_figure

if TYPE_CHECKING:
    import pandas as pd

_Y_AXES = {
    "efficiency": ("Mean efficiency (Mbit/J)", 1e-6),
    "ratio_of_means": ("Mean bits over mean energy (Mbit/J)", 1e-6),
    "capacity": ("Mean capacity (Mbit/s)", 1e-6),
    "share_of_offline": ("Share of the offline mean (%)", 100),
    "harvest_energy": ("Energy from the battery (J)", 1),
    "grid_energy": ("Energy from the grid (J)", 1),
    "objective": ("Mean objective", 1),
    "outage": ("Mean outage (s)", 1),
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
_PLOT_HEIGHT, _MARGIN = 3.7, 0.2  # inches: of the panels with their labels; beside the legend
_LINE = 60  # characters of a label


def _words(name: str) -> str:
    return name.replace("_", " ").replace(".", " ")


def _setting(name: str, value: Any, unit: str) -> str:
    """A grid field with its value, for a legend or a title."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return f"{_words(name)} {value}"
    return f"{_CAPS.get(name, _words(name))} {show(float(value), unit)}"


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


def _curves(
    panel: Axes, rows: "pd.DataFrame", chart: Any, factor: float, others: dict[str, str], whole: "pd.DataFrame"
) -> None:
    """A curve for each scheme and each setting of the `others`. Labels are for the `whole` table, of all panels."""
    names = list(dict.fromkeys([*_KNOWN, *rows.scheme]))
    capped = [name for name in rows.scheme.unique() if name.split(":")[0] == "paper"]
    counted = "objective_runs" if chart.y == "objective" else "runs"
    counts = {key: group[counted] for key, group in whole.groupby(["scheme", *others], sort=False)}
    settings: list[tuple[Any, ...]] = []
    for (scheme, *setting), curve in rows.groupby(["scheme", *others], sort=False):
        curve = curve if isinstance(curve[chart.x].iloc[0], str) else curve.sort_values(chart.x)
        if tuple(setting) not in settings:
            settings.append(tuple(setting))
        look = names.index("paper" if capped == [scheme] else scheme)
        labels = [scheme, *(_setting(n, v, others[n]) for n, v in zip(others, setting, strict=True))]
        labels += _coverage(counts[scheme, *setting], whole.runs.max())
        label = literal(textwrap.fill(", ".join(labels), _LINE))
        mean, half = factor * curve[chart.y], factor * curve[f"{chart.y}_ci"]
        colour = COLOURS[look % len(COLOURS)]
        lap, place = divmod(settings.index(tuple(setting)), len(DASHES))  # once the dashes run out, the marker changes
        dash = DASHES[place if others else look % len(DASHES)]
        panel.fill_between(curve[chart.x], mean - half, mean + half, color=colour, alpha=0.13, linewidth=0)
        marker = {"marker": MARKERS[(look + lap) % len(MARKERS)], "markersize": 4.5, "markerfacecolor": "white"}
        panel.plot(curve[chart.x], mean, dash, color=colour, linewidth=1.3, label=label, **marker)  # type: ignore[arg-type]


def _legend_below(figure: Figure, panel: Axes, most_columns: int) -> None:
    """In as many columns as fit. The figure grows to hold the legend, so that the panels keep their size."""
    handles, labels = panel.get_legend_handles_labels()
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=3.2
        )
        width, height = np.array(legend.get_window_extent().size) / figure.dpi
        if columns == 1 or width + _MARGIN <= figure.get_figwidth():
            break
        legend.remove()
    figure.set_size_inches(max(figure.get_figwidth(), width + _MARGIN), _PLOT_HEIGHT + height)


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
    table = _as_shown(table, units, chart.x)
    table = _by_iterations(table) if chart.x == "iterations" else table
    groups = list(table.groupby(chart.panels, sort=False)) if chart.panels else [(None, table)]
    figure = Figure(figsize=(max(3.4 * len(groups) + 0.5, 5.5), _PLOT_HEIGHT), layout="constrained")
    axes = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    others = {name: unit for name, unit in units.items() if name not in (chart.x, chart.panels)}
    y_label, factor = _OBJECTIVE_AXES[objective] if objective and chart.y == "objective" else _Y_AXES[chart.y]
    station, _, x_field = chart.x.rpartition(".")
    if station in stations:
        x_label = f"{_x_label(x_field, units[chart.x])} at station {station}"
    else:
        x_field, x_label = chart.x, _x_label(chart.x, units.get(chart.x))
    for panel, (value, rows) in zip(axes, groups, strict=True):
        _curves(panel, rows, chart, factor, others, table)
        panel.set_xlabel(literal(x_label))
        if chart.panels:
            panel.set_title(literal(_setting(chart.panels, value, units[chart.panels])), fontsize="medium")
        panel.grid(alpha=0.3)
        if x_field in ("iterations", "users", "subcarriers"):
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes[0].set(ylabel=y_label, yscale=chart.scale)
    _legend_below(figure, axes[0], 2 if others else 4)
    for suffix in (".png", ".pdf"):
        save_figure(figure, where / f"{chart.name}{suffix}")
