"""What a policy is shown, and what it answers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..problem.arrays import Array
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
    """What the simulator shows. `harvested` and `epoch` are not among the tuple's items, which programs may unpack."""

    harvested = 0.0
    epoch = 0

    def _replace(self, **changes: Any) -> "Observed":
        changed = Observed(**(self._asdict() | changes))
        changed.harvested, changed.epoch = self.harvested, self.epoch
        return changed


class Decision(NamedTuple):
    """What to do until the next event.

    share, power: (subcarriers, users), as in an Allocation.
    harvest_draw: watts from the battery while it lasts; the grid gives the rest. None takes all from the battery.
    hold: seconds after which the policy wants to be asked again, if no event comes first.
    """

    share: Array
    power: Array
    harvest_draw: float | None = None
    hold: float = math.inf


Policy = Callable[[Observation], Decision]
