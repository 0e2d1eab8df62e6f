"""A schedule over time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..online.run import Run, offline_bound
from ..online.shortfall import blacked_out
from ..problem.errors import expect
from ..problem.units import show
from ..result.solution import Solution, allocation_of, show_objective
from ..storage.disk import PathLike
from .canvas import COLOURS, Picture, literal, save_figure

_TIME_UNITS = ((86400.0, "days"), (3600.0, "h"), (60.0, "min"))


def plot(result: Solution | Run, path: PathLike | None = None) -> Figure:
    """The battery, each source's draw and the transmit power over time; saved if a `path` is given.

    A Solution is drawn with the holder of each subcarrier, and a Run beside the offline optimum with spill.
    """
    if not isinstance(result, Run):
        expect("result", result, Solution)
    scale, unit = next((pair for pair in _TIME_UNITS if result.instance.horizon >= 5 * pair[0]), (1.0, "s"))
    figure = Picture(figsize=(10, 7), layout="constrained")
    if isinstance(result, Run):
        _beside_optimum(figure, result, scale)
    else:
        axes = figure.subplots(4, sharex=True, height_ratios=(1, 1, 1, 1.5))
        _holders(figure, axes[3], _energy_panels(axes, result.epochs, scale), result)
        _label(axes, axes[1])
        figure.suptitle(f"{show_objective(result, result.objective, 4)} ({result.status})")
    figure.supxlabel(f"Time ({unit})", fontsize="medium")
    if path is not None:
        save_figure(figure, path)
    return figure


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
    axes[0, 0].set_title(f"{literal(run.policy)}: {show(run.efficiency, 'bit/J')}{missed}")
    if optimum.allocation is None:
        axes[0, 1].set_title(f"offline: {optimum.status}")
    else:
        _energy_panels(axes[:, 1], optimum.epochs, scale)
        axes[0, 1].set_title(f"offline: {show(optimum.efficiency, 'bit/J')} ({optimum.status})")
    _label(axes[:, 0], axes[1, int(optimum.allocation is not None)])


def _holders(figure: Figure, panel: Axes, edges: np.ndarray, solution: Solution) -> None:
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
