"""What a policy is shown, and what it answers."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..problem.arrays import Array
from ..problem.rates import Law
from ..problem.statistics import Statistics
from ..problem.system import System


class Observation(NamedTuple):
    """All that a station knows. The length of the current epoch is not part of it."""

    time: float  # seconds since the start
    battery: float  # joules, the latest arrival included
    cnr: Array  # (subcarriers, users), the current gains
    bits: float  # so far
    weighted_bits: float
    weighted_energy: float
    horizon: float  # seconds from the start to the end
    system: System  # a limit that is inf has a finite stand-in here, far beyond what the station needs
    statistics: Statistics

    @property
    def harvested(self) -> float:
        """Joules that have arrived so far, spill included."""
        return 0.0

    @property
    def epoch(self) -> int:
        """The number of the current epoch, from 0."""
        return 0


class Observed(Observation):
    """What the simulator shows. `harvested` and `epoch` are not among the tuple's items, which programs may unpack.

    _run: the simulation, from which the built-in policies read the variants and the past.
    """

    harvested = 0.0
    epoch = 0
    _run: Any = None

    def _replace(self, **changes: Any) -> "Observed":
        changed = Observed(**(self._asdict() | changes))
        vars(changed).update(vars(self))
        return changed

    def __getstate__(self) -> dict[str, Any]:
        return {"harvested": self.harvested, "epoch": self.epoch}


def setting_of(seen: Observation) -> Any:
    """The `Setting` of the run that showed this; None if it has no variants."""
    return getattr(getattr(seen, "_run", None), "setting", None)


class _Items(NamedTuple):
    share: Array
    power: Array
    harvest_draw: float | None = None
    hold: float = math.inf


class Decision(_Items):
    """What to do until the next event.

    share, power: (subcarriers, users), as in an Allocation.
    harvest_draw: watts from the battery while it lasts; the grid gives the rest. None takes all from the battery.
    hold: seconds after which the policy wants to be asked again, if no event comes first.
    flows: under a variant whose own variables change the energy balance, its "load" and its flow into the "battery",
        in watts, and its "arrivals" in joules, as in `solution.flows`. By default they are those that are best for the
        present epoch. This is not among the tuple's items, which programs may unpack.
    """

    flows: Mapping[str, float] | None = None

    def __new__(
        cls,
        share: Array,
        power: Array,
        harvest_draw: float | None = None,
        hold: float = math.inf,
        flows: Mapping[str, float] | None = None,
    ) -> "Decision":
        decision = tuple.__new__(cls, (share, power, harvest_draw, hold))
        if flows is not None:
            decision.flows = flows
        return decision

    def _replace(self, **changes: Any) -> "Decision":
        fields: dict[str, Any] = self._asdict() | {"flows": self.flows} | changes
        return Decision(**fields)


FLOWS = ("load", "battery", "arrivals")


class PlannedFlows(dict[str, float]):
    """The flows of a built-in policy's plan, whose epoch need not be as long as the real one.

    chosen: the part of each of the FLOWS that the variant's own variables give.
    law: the plan's own rate law, for a variant that fits only one epoch.
    """

    def __init__(self, totals: Array, chosen: Array, law: Law | None = None) -> None:
        super().__init__(zip(FLOWS, totals.tolist(), strict=True))
        self.chosen, self.law = chosen, law


Policy = Callable[[Observation], Decision]
