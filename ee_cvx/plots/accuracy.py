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
    panel.set(xscale="log", ylim=(-0.02, 1.02), xlabel="Time over the fastest solver's", ylabel="Share solved to 1e-6")
    _finish(figure, panel, path)


def error_against_time(runs: "pd.DataFrame", path: Path) -> None:
    """Each run that returned an allocation for a feasible instance."""
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    panel = figure.subplots()
    for (solver, own), style in zip(runs.groupby("solver", sort=False), styles(), strict=False):
        own = own[own.error.notna()]
        style |= {"linestyle": "none", "markerfacecolor": "none", "markersize": 4}
        panel.plot(own.seconds, own.accuracy.clip(_FINEST, 10), label=literal(solver), **style)
    panel.axhline(1e-6, color="0.4", linewidth=0.8)
    panel.set(xlim=(1e-4, 2 * runs.time_limit.max()), ylim=(_FINEST / 3, 30), xscale="log", yscale="log")
    panel.set(xlabel="Time (s)", ylabel="Error or violation, whichever is larger")
    _finish(figure, panel, path)
