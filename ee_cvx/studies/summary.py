"""Means and 95% confidence intervals, gathered chunk by chunk in constant memory."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..problem.arrays import Array
from .chunks import COLUMNS

PAIRED = ("efficiency", "capacity")
_NAMES = (*COLUMNS, *(f"offline {name}" for name in PAIRED))
_NORMAL = 1.959963984540054


class Moments:
    """The count, mean and scatter of rows with named columns."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self.runs = names, 0
        self.total, self.scatter = np.zeros(len(names)), np.zeros((len(names), len(names)))

    def add(self, rows: Array) -> None:
        """The pairwise update of Chan, Golub and LeVeque, which subtracts no large squares."""
        if len(rows):
            centred = rows - rows.mean(axis=0)
            self.scatter += (centred[:, :, None] * centred[:, None, :]).sum(axis=0)
            if self.runs:
                shift = rows.mean(axis=0) - self.total / self.runs
                self.scatter += np.outer(shift, shift) * (self.runs * len(rows) / (self.runs + len(rows)))
            self.runs, self.total = self.runs + len(rows), self.total + rows.sum(axis=0)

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
        return self.sum(name) / self.runs if self.runs else math.nan, self._half_width(self.scatter[n, n])

    def ratio(self, above: str, below: str) -> tuple[float, float]:
        """Of two means, with the delta method's interval."""
        a, b, s = self.names.index(above), self.names.index(below), self.scatter
        if not self.total[b] > 0:
            return (0.0 if below == "energy" else math.nan), math.nan
        ratio = float(self.total[a] / self.total[b])
        return ratio, self._half_width(s[a, a] - 2 * ratio * s[a, b] + ratio**2 * s[b, b]) * self.runs / self.total[b]


class Tally:
    """One scheme at one point of the grid."""

    def __init__(self) -> None:
        self.every = Moments(_NAMES)  # all of its runs, each beside the offline PAIRED of the same draw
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
