"""A schedule over time."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from ..online.comparing import offline_bound
from ..online.shortfall import blacked_out
from ..problem.errors import expect
from ..problem.units import show
from ..result.run import Run
from ..result.solution import Solution, StationSolution, allocation_of, show_objective
from ..storage.disk import PathLike
from .canvas import COLOURS, Picture, literal, save_figure

_TIME_UNITS = ((86400.0, "days"), (3600.0, "h"), (60.0, "min"))
_MOST_COLUMNS = 3  # of stations side by side
_LINE = 45  # characters in the title of a column


def plot(result: Solution | StationSolution | Run, path: PathLike | None = None) -> Figure:
    """The battery, each source's draw and the transmit power over time; saved if a `path` is given.

    A Solution is drawn with the holder of each subcarrier, and a Run beside the offline optimum with spill.
    Several stations get a block each, and `solution.stations[name]` is drawn alone.
    """
    if not isinstance(result, Run | StationSolution):
        expect("result", result, Solution)
    stations = result.stations if isinstance(result, Solution) else {}
    horizon = next(iter(stations.values()), result).instance.horizon
    scale, unit = next((pair for pair in _TIME_UNITS if horizon >= 5 * pair[0]), (1.0, "s"))
    figure = Picture(figsize=(10, 7), layout="constrained")
    if isinstance(result, Run):
        _beside_optimum(figure, result, scale)
    elif isinstance(result, StationSolution):
        _schedule(figure, result, scale)
        figure.suptitle(f"{show(result.efficiency, 'bit/J', 4)} at this station")
    else:
        allocation_of(result)  # which says why, if there is none
        if stations:
            _side_by_side(figure, stations, scale)
        else:
            _schedule(figure, result, scale)
        figure.suptitle(f"{show_objective(result, result.objective, 4)} ({result.status})")
    figure.supxlabel(f"Time ({unit})", fontsize="medium")
    if path is not None:
        save_figure(figure, path)
    return figure


def _schedule(figure: FigureBase, solution: Solution | StationSolution, scale: float) -> Axes:
    """One station's four panels. Returns the top one."""
    axes = figure.subplots(4, sharex=True, height_ratios=(1, 1, 1, 1.5))
    _holders(figure, axes[3], _energy_panels(axes, solution.epochs, scale), solution)
    _label(axes, axes[1])
    return axes[0]


def _side_by_side(figure: Figure, stations: dict[str, StationSolution], scale: float) -> None:
    """A block for each station, with scales of its own: stations may differ in everything but their epochs."""
    rows = math.ceil(len(stations) / _MOST_COLUMNS)
    columns = math.ceil(len(stations) / rows)
    figure.set_size_inches(max(6.5 * columns, 10), 7.5 * rows)
    grid = figure.add_gridspec(rows, columns)
    for n, (name, station) in enumerate(stations.items()):
        top = _schedule(figure.add_subfigure(grid[divmod(n, columns)]), station, scale)
        top.set_title(f"{literal(textwrap.fill(name, _LINE))}: {show(station.efficiency, 'bit/J', 4)}")


def _energy_panels(axes: Any, epochs: Any, scale: float) -> np.ndarray:
    edges = np.append(epochs.start, epochs.start.iloc[-1] + epochs.duration.iloc[-1]) / scale
    stored = epochs.stored.to_numpy()
    axes[0].plot(np.repeat(edges, 2)[1:-1], np.column_stack((stored, epochs.battery)).ravel(), color=COLOURS[3])
    axes[1].stairs(epochs.harvest_draw, edges, fill=True, color=COLOURS[3], alpha=0.6, label="battery")
    total = epochs.harvest_draw + epochs.grid_draw
    axes[1].stairs(total, edges, baseline=epochs.harvest_draw, fill=True, color="0.25", label="grid")
    for column, label, colour in (("load", "added load", COLOURS[2]), ("to_battery", "into the battery", COLOURS[1])):
        if column in epochs and epochs[column].any():
            axes[1].stairs(epochs[column], edges, baseline=None, color=colour, label=label)
    if "capacity" in epochs and epochs.capacity.iloc[0] <= 1.5 * stored.max():
        axes[0].axhline(epochs.capacity.iloc[0], color="0.5", linestyle="--", label="capacity")
    if "added_arrival" in epochs and epochs.added_arrival.any():
        axes[0].plot(edges[:-1], epochs.added_arrival, ".", color=COLOURS[2], label="added arrivals")
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[2].stairs(epochs.transmit_power, edges, baseline=None, color=COLOURS[1])
    return edges


def _label(axes: Any, draws: Axes) -> None:
    draws.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for panel, label in zip(axes, ("Battery (J)", "Draw (W)", "Transmit power (W)"), strict=False):
        panel.set_ylabel(label)
        panel.set_ylim(1.05 * min(panel.dataLim.ymin, 0), 1.05 * panel.get_ylim()[1])


def _beside_optimum(figure: Figure, run: Run, scale: float) -> None:
    axes, optimum = figure.subplots(3, 2, sharex=True, sharey="row"), offline_bound(run)
    _energy_panels(axes[:, 0], run.epochs, scale)
    missed = "" if run.met_rate else ", rate missed"
    if blacked_out(run):
        missed += f", off for {show(run.outage, 's', 3)}"
    score = run._score
    if isinstance(score, str) or (score.additions, score.goal) != (optimum.additions, optimum.goal):
        missed += ", as scored by its own problem" * (optimum.allocation is not None)
    if isinstance(score, str):
        value = show(run.efficiency, "bit/J")
    else:
        value = f"objective {score.objective:.4g}" if score.has_own_goal else show(score.objective, "bit/J", 4)
        missed += ", limits missed" * bool(score.violations)
    axes[0, 0].set_title(f"{literal(run.policy)}: {value}{missed}")
    if optimum.allocation is None:
        axes[0, 1].set_title(f"offline: {optimum.status}")
    else:
        _energy_panels(axes[:, 1], optimum.epochs, scale)
        axes[0, 1].set_title(f"offline: {show_objective(optimum, optimum.objective, 4)} ({optimum.status})")
    if run._variants:  # a variant that fits only one epoch is left out offline, so say which problem this is
        problem = f"with {', '.join(optimum.additions)}" if optimum.additions else "with no added terms or rate law"
        if optimum.status == "failed" and not optimum.attempts:  # no problem was posed at all
            problem = optimum.message
        axes[0, 1].set_title(f"{axes[0, 1].get_title()}\n{literal(textwrap.fill(problem, _LINE))}")
    _label(axes[:, 0], axes[1, int(optimum.allocation is not None)])


def _holders(figure: FigureBase, panel: Axes, edges: np.ndarray, solution: Solution | StationSolution) -> None:
    """A shared subcarrier is shown with its main holder; one with no power is left white."""
    allocation = allocation_of(solution)
    _, subcarriers, users = allocation.share.shape
    power = allocation.power.sum(axis=2)
    holder = np.ma.masked_array(allocation.share.argmax(axis=2), power <= 1e-6 * power.max())
    palette = colormaps["tab10"](range(users)) if users <= 10 else colormaps["turbo"](np.linspace(0, 1, users))
    mesh = panel.pcolormesh(
        edges,
        np.arange(subcarriers + 1) - 0.5,
        holder.T,
        cmap=ListedColormap(palette),
        norm=BoundaryNorm(np.arange(users + 1) - 0.5, users),
        rasterized=True,
    )
    panel.set_ylabel("Subcarrier")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ticks = range(0, users, 1 + users // 11)
    figure.colorbar(mesh, cax=panel.inset_axes((1.02, 0, 0.025, 1)), label="User", ticks=list(ticks))
