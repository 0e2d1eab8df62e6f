"""The record of a simulated run."""

import dataclasses
import functools
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..methods import Variants, solve
from ..problem.arrays import Array
from ..problem.battery import Charge
from ..problem.instance import Instance
from ..problem.units import show
from ..proof.audit import Violation
from ..result.solution import Solution
from .changes import Changes
from .stretches import Stretch
from .variant_data import Checksums, changed_names

if TYPE_CHECKING:
    import pandas as pd


class Score(NamedTuple):
    """A run as the verifier judges it. The efficiency and the weighted energy have the variants' terms in them."""

    objective: float
    efficiency: float
    energy: float
    violations: tuple[Violation, ...] = ()
    has_own_goal: bool = False  # whether the objective is not an efficiency at all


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
    _checksums: Checksums | None = None  # of the variants' data as the run ended

    @property
    def objective(self) -> float:
        """The efficiency with the variants' terms in it, or the value of their own objective."""
        return score_of(self).objective

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The variants' constraints that the run missed."""
        return score_of(self).violations

    @functools.cached_property
    def _score(self) -> Score:
        system = self.instance.system
        energy = system.harvest_cost * self.harvest_energy + self.grid_energy
        plain = Score(self.efficiency, self.efficiency, energy)
        if not self._variants:
            return plain
        from .judging import Record, judge_run  # which loads cvxpy

        if changed := changed_names(self._variants, self._checksums or {}):
            warnings.warn(
                f"{', '.join(changed)} changed since this run, and its variants are judged with the new value; read "
                "run.objective or run.violations before changing a variant's data",
                stacklevel=5,
            )
        bits = float(self._ledger["weighted"].sum())
        record = Record(self._stretches, Charge(self._charge[:, 1], self._charge[:, 2]), bits, energy)
        variant, verdict = judge_run(self.instance, self._variants, record)
        if variant.has_paper_objective:
            return plain._replace(violations=verdict.violations)
        has_own_goal = variant.goal != "efficiency"
        return Score(verdict.objective, verdict.efficiency, verdict.energy, verdict.violations, has_own_goal)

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


def score_of(run: Run) -> Score:
    """For the package's own tools, so that the run's public surface stays small. It is worked out once."""
    return run._score


def offline_bound(run: Run) -> Solution:
    """The offline optimum of the same problem. Runs spill, so it does too.

    A variant that fits only one epoch is left out, as `additions` then shows.
    """
    instance = run.instance
    if instance.system.overflow != "spill":
        instance = dataclasses.replace(instance, system=dataclasses.replace(instance.system, overflow="spill"))
    try:
        return solve(instance, variants=run._variants)
    except ValueError:
        return solve(instance, variants=Changes.of(run._variants).variants)
