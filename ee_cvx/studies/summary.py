"""Means and 95% confidence intervals, gathered chunk by chunk in constant memory."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..problem.arrays import Array
from .chunks import COLUMNS

PAIRED = ("efficiency", "capacity")
_NAMES = (*COLUMNS, *(f"offline {name}" for name in PAIRED))
_RATIOS = (("bits", "energy"), *((name, f"offline {name}") for name in PAIRED))
_NORMAL = 1.959963984540054


class _Residuals:
    """The sum of squares of e = above - ratio * below, over the rows so far and for their ratio of means.

    From the scatter of the two columns it would be a difference of large squares, of which only rounding is left where
    they are proportional. So the sums are kept of e itself, and moved whenever the ratio moves.
    """

    def __init__(self) -> None:
        self.ratio = 0.0
        self.squares, self.times_below, self.below_squares = 0.0, 0.0, 0.0  # the sums of e^2, e * below and below^2

    def add(self, above: Array, below: Array, ratio: float) -> None:
        """`ratio` has the new rows in it. Each earlier e becomes e - shift * below."""
        shift, residuals = ratio - self.ratio, above - ratio * below
        self.squares += shift**2 * self.below_squares - 2 * shift * self.times_below + (residuals**2).sum()
        self.times_below += (residuals * below).sum() - shift * self.below_squares
        self.below_squares += (below**2).sum()
        self.ratio = ratio


class Moments:
    """The count, mean and scatter of rows with named columns. `ratios` are the pairs of names that `ratio` takes."""

    def __init__(self, names: Sequence[str], ratios: Sequence[tuple[str, str]] = ()) -> None:
        self.names, self.runs = names, 0
        self.total, self.scatter = np.zeros(len(names)), np.zeros(len(names))
        self.residuals = {pair: _Residuals() for pair in ratios}

    def add(self, rows: Array) -> None:
        """The pairwise update of Chan, Golub and LeVeque, which subtracts no large squares."""
        if not len(rows):
            return
        self.scatter += ((rows - rows.mean(axis=0)) ** 2).sum(axis=0)
        if self.runs:
            shift = rows.mean(axis=0) - self.total / self.runs
            self.scatter += shift**2 * (self.runs * len(rows) / (self.runs + len(rows)))
        self.runs, self.total = self.runs + len(rows), self.total + rows.sum(axis=0)
        column = dict(zip(self.names, rows.T, strict=True))
        for (above, below), residuals in self.residuals.items():
            ratio = self.sum(above) / self.sum(below) if self.sum(below) > 0 else 0.0
            residuals.add(column[above], column[below], ratio)

    def _half_width(self, scatter: float) -> float:
        if self.runs < 2:
            return math.nan
        return float(
            special.stdtrit(self.runs - 1, 0.975) * np.sqrt(np.maximum(scatter, 0) / (self.runs - 1) / self.runs)
        )

    def sum(self, name: str) -> float:
        return float(self.total[self.names.index(name)])

    def mean(self, name: str) -> tuple[float, float]:
        """With the half-width of Student's interval."""
        n = self.names.index(name)
        return self.sum(name) / self.runs if self.runs else math.nan, self._half_width(self.scatter[n])

    def ratio(self, above: str, below: str) -> tuple[float, float]:
        """Of two means, with the delta method's interval."""
        if not self.sum(below) > 0:
            return (0.0 if below == "energy" else math.nan), math.nan
        residuals = self.residuals[above, below]
        return residuals.ratio, self._half_width(residuals.squares) * self.runs / self.sum(below)


class Tally:
    """One scheme at one point of the grid."""

    def __init__(self) -> None:
        self.every = Moments(_NAMES, _RATIOS)  # all of its runs, each beside the offline PAIRED of the same draw
        self.counted = Moments(("objective",))  # the runs that the mean objective is over
        self.own_objective = False  # whether that is anything but the efficiency

    def add(self, rows: Array) -> None:
        """Rows of COLUMNS, followed by the offline PAIRED."""
        column = dict(zip(_NAMES, rows.T, strict=True))
        counted = column["counted"] == 1
        self.every.add(rows)
        self.counted.add(column["objective"][counted, None])
        same = counted & np.isclose(column["objective"], column["efficiency"], rtol=1e-6, atol=0)
        self.own_objective |= bool((~same & (column["error"] == 0)).any())

    def anchored(self, offline: "Tally") -> dict[str, float]:
        """For a scheme with fewer runs than offline: its ratio to offline on those runs, times offline's full mean.

        Draws differ far more than schemes do, so its plain mean could even lie above the offline optimum's.
        """
        row = {}
        for name in PAIRED:
            (ratio, ratio_ci), (mean, mean_ci) = self.every.ratio(name, f"offline {name}"), offline.every.mean(name)
            row[name], row[f"{name}_ci"] = ratio * mean, math.hypot(ratio_ci * mean, ratio * mean_ci)
        return row

    def columns(self) -> dict[str, float]:
        """A `_ci` column is the half-width of the interval. The failure rate has Wilson's, which is not symmetric."""
        every = self.every
        row: dict[str, float] = {"runs": every.runs}
        estimates = {
            "efficiency": every.mean("efficiency"),
            "ratio_of_means": every.ratio("bits", "energy"),
            "share_of_offline": every.ratio("efficiency", "offline efficiency"),
            **{name: every.mean(name) for name in ("capacity", "harvest_energy", "grid_energy")},
        }
        for name, (value, half_width) in estimates.items():
            row[name], row[f"{name}_ci"] = value, half_width
        rate, pull = every.mean("missed")[0], _NORMAL**2 / every.runs
        centre, half = (rate + pull / 2) / (1 + pull), math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
        row |= {
            "failure_rate": rate,
            "failure_rate_low": min(max(centre - half, 0.0), rate),
            "failure_rate_high": max(min(centre + half, 1.0), rate),
        }
        row["errors"] = round(every.sum("error"))
        row["objective"], row["objective_ci"] = self.counted.mean("objective")
        row["objective_runs"] = self.counted.runs
        row["outage_rate"] = every.mean("blackout")[0]
        row["outage"], row["outage_ci"] = every.mean("outage")
        return row
