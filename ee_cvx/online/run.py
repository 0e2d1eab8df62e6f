"""The record of a simulated run."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..methods import Variants, solve
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..problem.units import show
from ..proof.audit import Violation
from ..result.solution import Solution
from ..verify.problem import Judgement, Problem
from .changes import Changes
from .stretches import Stretch, mean_allocation

if TYPE_CHECKING:
    import pandas as pd

_MISSED = 1e-5  # relative; each epoch's plan has a tolerance of its own


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run:
    """What a policy achieved. `efficiency` (bit/J) is as it fell out, whether or not the rate was met."""

    instance: Instance
    policy: str
    efficiency: float
    met_rate: bool  # C5 and C10, over the horizon
    rate: float  # bit/s
    user_rates: Array
    harvest_energy: float  # joules drawn from the battery
    grid_energy: float
    spilled_energy: float
    outage: float  # seconds
    used_future: bool = False  # the instance had no statistics, so the policy was shown averages of the whole trace
    _ledger: Any
    _charge: Array  # a row an epoch: spilled, stored, left
    _user_bits: Array  # (epochs, users)
    _variants: Variants = ()
    _stretches: tuple[Stretch, ...] = ()  # in order, and filling the horizon; kept only with variants

    @property
    def objective(self) -> float:
        """The efficiency with the variants' terms in it, or the value of their own objective."""
        return (
            self._judged[1].objective if self._variants and not self._judged[0].has_paper_objective else self.efficiency
        )

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The variants' constraints that the run as a whole missed."""
        if not self._variants:
            return ()
        problem, judged = self._judged
        return tuple(found for found in judged.audit.violations(_MISSED) if found.label in problem.additions)

    @functools.cached_property
    def _judged(self) -> tuple[Problem, Judgement]:
        """The variants on the offline model, at each epoch's mean allocation."""
        problem, allocation = Problem(self.instance, self._variants), mean_allocation(self.instance, self._stretches)
        return problem, problem.judge(allocation, _MISSED, bounded=False)

    @functools.cached_property
    def epochs(self) -> "pd.DataFrame":
        """A row an epoch, with the columns of `Solution.epochs`, `leaked` (J) and `outage` (s). Powers are means."""
        import pandas as pd

        durations, ledger = self.instance.durations, self._ledger
        columns = {
            "start": np.cumsum(durations) - durations,
            "duration": durations,
            "arrival": self.instance.arrivals,
            **dict(zip(("spilled", "stored", "battery"), self._charge.T, strict=True)),
            "harvest_draw": ledger["harvest"] / durations,
            "grid_draw": ledger["grid"] / durations,
            "transmit_power": ledger["radiated"] / durations,
            "rate": ledger["bits"] / durations,
            **{name: ledger[name] for name in ("bits", "leaked", "outage")},
        }
        return pd.DataFrame(columns).rename_axis("epoch")

    def __repr__(self) -> str:
        notes = f"rate {'met' if self.met_rate else 'missed'}" + ", shown averages of the future" * self.used_future
        if self.outage:
            notes += f", off for {self.outage:.3g} s"
        return f"Run({self.policy}, {show(self.efficiency, 'bit/J', 7)}, {notes})"


def offline_bound(run: Run) -> Solution:
    """The offline optimum of the same problem. Runs spill, so it does too.

    A variant that fits only one epoch is left out, as `additions` then shows.
    """
    instance = dataclasses.replace(run.instance, system=dataclasses.replace(run.instance.system, overflow="spill"))
    try:
        return solve(instance, variants=run._variants)
    except ValueError:
        return solve(instance, variants=Changes.of(run._variants).variants)
