"""The record of a simulated run."""

import contextlib
import contextvars
import dataclasses
import functools
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import parcels
from ..methods import Variants, solve
from ..problem.arrays import Array
from ..problem.battery import Charge
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.units import show
from ..proof.audit import Violation
from ..result.solution import Solution
from .changes import Changes
from .stretches import Stretch
from .variant_data import Checksums, changed_names

if TYPE_CHECKING:
    import pandas as pd

_LOST = "the run's variants were lost in pickling"
_IS_PACKING = contextvars.ContextVar("is_packing", default=False)


class Score(NamedTuple):
    """A run as the verifier judges it. The efficiency and the weighted energy have the variants' terms in them."""

    objective: float
    efficiency: float
    energy: float
    violations: tuple[Violation, ...] = ()
    has_own_goal: bool = False  # whether the objective is not an efficiency at all


@dataclass(frozen=True)
class _Packed:
    """The variants of a pickled run. They are unpacked only when needed, so the run loads even where they cannot."""

    parcel: bytes | None  # None if they hold something that cannot be pickled, such as a lock

    @classmethod
    def of(cls, variants: Variants) -> "_Packed":
        """A variant may hold runs, which hold it in turn. Those go without their variants, or there would be no end."""
        if _IS_PACKING.get():
            return cls(None)
        _IS_PACKING.set(True)
        try:
            return cls(parcels.pack(tuple, variants))
        except Exception:  # pickling runs the user's code, which may raise anything
            return cls(None)
        finally:
            _IS_PACKING.set(False)

    def unpacked(self) -> Variants | None:
        try:
            return None if self.parcel is None else parcels.call(self.parcel)
        except Exception:  # as where their module cannot be imported
            return None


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
    _variants: Variants | _Packed = ()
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

        if (variants := _variants_of(self)) is None:
            raise InputError(f"{_LOST}, and it has no score under them; simulate it again")
        if changed := changed_names(variants, self._checksums or {}):
            warnings.warn(
                f"{', '.join(changed)} changed since this run, and its variants are judged with the new value; read "
                "run.objective or run.violations before changing a variant's data",
                stacklevel=5,
            )
        bits = float(self._ledger["weighted"].sum())
        record = Record(self._stretches, Charge(self._charge[:, 1], self._charge[:, 2]), bits, energy)
        variant, verdict = judge_run(self.instance, variants, record)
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

    def __getstate__(self) -> dict[str, Any]:
        """A run with variants is judged first, so that its figures do not depend on their surviving the journey."""
        if not self._variants or isinstance(self._variants, _Packed):
            return vars(self)
        with contextlib.suppress(Exception):  # a variant may fit only one epoch; that raises when the score is read
            score_of(self)
        return vars(self) | {"_variants": _Packed.of(self._variants)}

    def __repr__(self) -> str:
        notes = f"rate {'met' if self.met_rate else 'missed'}" + ", shown averages of the future" * self.used_future
        if self.outage:
            notes += f", off for {self.outage:.3g} s"
        return f"Run({self.policy}, {show(self.efficiency, 'bit/J', 7)}, {notes})"


def _variants_of(run: Run) -> Variants | None:
    """None if they were lost in pickling."""
    return run._variants.unpacked() if isinstance(run._variants, _Packed) else run._variants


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
    if (variants := _variants_of(run)) is None:
        return Solution(instance=instance, status="failed", method="cvxpy", message=_LOST)
    try:
        return solve(instance, variants=variants)
    except ValueError:
        return solve(instance, variants=Changes.of(variants).variants)
