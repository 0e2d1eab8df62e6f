"""The accuracy benchmark's plots."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .canvas import literal, save_figure, styles

if TYPE_CHECKING:
    import pandas as pd

_FINEST = 1e-16


def _finish(figure: Figure, panel: Axes, path: Path) -> None:
    panel.grid(alpha=0.3)
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    save_figure(figure, path)


def performance_profile(runs: "pd.DataFrame", path: Path) -> None:
    """The share of its instances that each solver solves within a factor of the fastest solver's time."""
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    panel = figure.subplots()
    seconds = runs.seconds.where(runs.solved).clip(lower=1e-9)
    ratios = seconds / seconds.groupby(runs.instance).transform("min")
    factors = np.geomspace(1, 2 * ratios.fillna(1).max(), 300)
    for (solver, own), style in zip(ratios.groupby(runs.solver, sort=False), styles(), strict=False):
        share = (own.to_numpy()[:, None] <= factors).mean(axis=0)
        panel.plot(factors, share, label=literal(solver), markevery=30, markersize=4, **style)
    panel.set(
        xscale="log",
        ylim=(-0.02, 1.02),
        xlabel="Time over the fastest solver's",
        ylabel=f"Share solved to {runs.tolerance.max():g}",
    )
    _finish(figure, panel, path)


def error_against_time(runs: "pd.DataFrame", path: Path) -> None:
    """Each run that returned an allocation for a feasible instance."""
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    panel = figure.subplots()
    for (solver, own), style in zip(runs.groupby("solver", sort=False), styles(), strict=False):
        own = own[own.error.notna()]
        style |= {"linestyle": "none", "markerfacecolor": "none", "markersize": 4}
        panel.plot(own.seconds, own.accuracy.clip(_FINEST, 10), label=literal(solver), **style)
    panel.axhline(runs.tolerance.max(), color="0.4", linewidth=0.8)
    panel.set(xlim=(1e-4, 2 * runs.time_limit.max()), ylim=(_FINEST / 3, 30), xscale="log", yscale="log")
    panel.set(xlabel="Time (s)", ylabel="Error or violation, whichever is larger")
    _finish(figure, panel, path)


def error_of_iterates(iterates: "pd.DataFrame", path: Path) -> None:
    """A line for each run of a solver that yields its iterates."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for (solver, own), style in zip(iterates.groupby("solver", sort=False), styles(), strict=False):
        for n, (_, run) in enumerate(own.groupby("instance", sort=False)):
            worst = np.maximum(run.error, run.violation).clip(_FINEST, 10)
            look = style | {"marker": None, "linewidth": 0.9, "alpha": 0.7}
            for panel, x in zip(panels, (run.iteration, run.seconds.clip(lower=1e-9)), strict=True):
                panel.plot(x, worst, label=None if n else literal(solver), **look)
    panels[0].set(xlabel="Iteration", ylabel="Error or violation, whichever is larger", yscale="log")
    panels[0].grid(alpha=0.3)
    panels[1].set(xlabel="The solver's own time (s)", xscale="log")
    _finish(figure, panels[1], path)
