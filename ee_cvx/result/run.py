"""The record of a simulated run."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import parcels
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows, capacity_of
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.units import show
from ..proof.audit import Violation

if TYPE_CHECKING:
    import pandas as pd

Variants = Sequence[Callable[[Any], Any]]
# Sums over an epoch, in joules, bits and seconds.
LEDGER = np.dtype([(name, "f8") for name in ("radiated", "harvest", "grid", "leaked", "bits", "weighted", "outage")])
_IS_PACKING = contextvars.ContextVar("is_packing", default=False)


class Books(NamedTuple):
    """What the simulator writes down, with a row for each epoch."""

    ledger: Any  # of type LEDGER
    user_bits: Array  # (epochs, users)
    share: Array  # (epochs, subcarriers, users): the seconds for which each link held its subcarrier
    power: Array  # and the joules that it radiated
    charge: Array  # (epochs, 3): the joules spilled, those stored at the start, and those left at the end
    flows: Array  # (epochs, 3): the joules of a variant's load, of its flow into the battery, and of its arrivals

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Books":
        """shape: that of the instance's cnr."""
        epochs, _, users = shape
        shapes = [(epochs, users), shape, shape, (epochs, 3), (epochs, 3)]
        return cls(np.zeros(epochs, LEDGER), *map(np.zeros, shapes))

    def means(self, quantity: str, durations: Array) -> Array:
        """Of the first so many epochs: a model's quantity, by its name in a conic form, as its mean over time."""
        if quantity in ("stored", "battery"):
            return self.charge[: len(durations), 1 if quantity == "stored" else 2]
        sums = {"rates": self.user_bits, "rate": self.ledger["bits"], "share": self.share, "power": self.power}
        sums |= {"transmit": self.ledger["radiated"], "harvest": self.ledger["harvest"], "grid": self.ledger["grid"]}
        return np.ascontiguousarray((sums[quantity][: len(durations)].T / durations).T)


class Stretch(NamedTuple):
    """A part of an epoch in which nothing changes. In an outage, the shares and every power are zero."""

    epoch: int
    seconds: float
    share: Array  # (subcarriers, users)
    power: Array  # (subcarriers, users), as radiated: scaled down where the grid's cap was in the way
    harvest_draw: float
    grid_draw: float
    chosen: Array  # the part of the load, the flow into the battery and the arrivals that the policy chose


class Score(NamedTuple):
    """A run as the verifier judges it. The efficiency and the weighted energy have the variants' terms in them."""

    objective: float
    efficiency: float
    energy: float
    violations: tuple[Violation, ...] = ()
    goal: str = "efficiency"
    additions: tuple[str, ...] = ()  # these two are as in a Solution

    @property
    def has_own_goal(self) -> bool:
        return self.goal != "efficiency"


@dataclass(frozen=True)
class Packed:
    """The variants of a pickled run. They are unpacked only when needed, so the run loads even where they cannot."""

    parcel: bytes | None  # None if they hold something that cannot be pickled, such as a lock

    @classmethod
    def of(cls, variants: Variants) -> "Packed":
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
    _books: Books
    _score: Score | str  # or else why it has none, as under a variant that fits only one epoch
    _added_capacity: float | None = None  # joules, if the variants change the energy balance at all
    _variants: Variants | Packed = ()
    _stretches: tuple[Stretch, ...] = ()  # in order, and filling the horizon; kept only with variants

    @property
    def objective(self) -> float:
        """The efficiency with the variants' terms in it, or the value of their own objective."""
        return score_of(self).objective

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The variants' constraints that the run missed."""
        return score_of(self).violations

    @functools.cached_property
    def allocation(self) -> Allocation:
        """Each epoch's means over time. Where the power changed within an epoch, they carry more than was sent."""
        names = ("share", "power", "harvest", "grid")
        return Allocation(*(self._books.means(name, self.instance.durations) for name in names))

    @property
    def flows(self) -> Flows | None:
        """What the variants added to the energy balance, as in a Solution."""
        if self._added_capacity is None:
            return None
        durations, (load, battery, arrivals) = self.instance.durations, self._books.flows.T
        return Flows(load / durations, battery / durations, arrivals.copy(), self._added_capacity)

    @functools.cached_property
    def epochs(self) -> "pd.DataFrame":
        """A row an epoch, with the columns of `Solution.epochs`, `leaked` (J) and `outage` (s). Powers are means."""
        import pandas as pd

        durations, ledger = self.instance.durations, self._books.ledger
        columns = {
            "start": np.cumsum(durations) - durations,
            "duration": durations,
            "arrival": self.instance.arrivals,
            **dict(zip(("spilled", "stored", "battery"), self._books.charge.T, strict=True)),
            "harvest_draw": ledger["harvest"] / durations,
            "grid_draw": ledger["grid"] / durations,
            "transmit_power": ledger["radiated"] / durations,
            "rate": ledger["bits"] / durations,
            **{name: ledger[name] for name in ("bits", "leaked", "outage")},
        }
        if (flows := self.flows) is not None:
            columns |= {"load": flows.load, "to_battery": flows.battery, "added_arrival": flows.arrivals}
            columns["capacity"] = np.full(len(durations), capacity_of(self.instance, flows))
        return pd.DataFrame(columns).rename_axis("epoch")

    def __getstate__(self) -> dict[str, Any]:
        if not self._variants or isinstance(self._variants, Packed):
            return vars(self)
        return vars(self) | {"_variants": Packed.of(self._variants)}

    def __repr__(self) -> str:
        notes = f"rate {'met' if self.met_rate else 'missed'}" + ", shown averages of the future" * self.used_future
        if self.outage:
            notes += f", off for {self.outage:.3g} s"
        return f"Run({self.policy}, {show(self.efficiency, 'bit/J', 7)}, {notes})"


def variants_of(run: Run) -> Variants | None:
    """None if they were lost in pickling, or the run comes from a file."""
    return run._variants.unpacked() if isinstance(run._variants, Packed) else run._variants


def score_of(run: Run) -> Score:
    """For the package's own tools, so that the run's public surface stays small."""
    if isinstance(run._score, str):
        raise InputError(run._score)
    return run._score
