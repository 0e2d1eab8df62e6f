"""One problem to solve."""

import functools
import math
from dataclasses import dataclass, field, replace

from .arrays import CUBE, Array, frozen_array
from .errors import InputError, expect
from .limits import MAX_EPOCHS, require_size
from .statistics import Statistics
from .system import System, require_users, with_finite_limits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Instance:
    """A station, and the energy and channels that it meets. The arrays are copied and made read-only.

    durations: (epochs,), seconds.
    arrivals: (epochs,), joules that reach the battery at the start of each epoch.
    cnr: (epochs, subcarriers, users), channel gain over noise power, 1/W.
    statistics: what an online policy may know of the future; estimated from the trace if absent.
    """

    system: System = field(default_factory=System)
    durations: Array
    arrivals: Array
    cnr: Array
    statistics: Statistics | None = None

    def __post_init__(self) -> None:
        expect("system", self.system, System)
        object.__setattr__(self, "durations", frozen_array("durations", self.durations, CUBE[:1], True))
        object.__setattr__(self, "arrivals", frozen_array("arrivals", self.arrivals, CUBE[:1]))
        object.__setattr__(self, "cnr", frozen_array("cnr", self.cnr, CUBE))
        epochs = len(self.durations)
        require_size("the number of epochs", epochs, MAX_EPOCHS)
        for name, array in (("arrivals", self.arrivals), ("cnr", self.cnr)):
            if len(array) != epochs:
                raise InputError(f"{name} has shape {array.shape}, but durations has {epochs} epochs")
        require_users(self.system, self.cnr.shape[2])
        if self.statistics is not None:
            self._require_fit(self.statistics)

    def _require_fit(self, statistics: Statistics) -> None:
        expect("statistics", statistics, Statistics)
        if statistics.mean_cnr is not None and len(statistics.mean_cnr) != self.cnr.shape[2]:
            raise InputError(f"mean_cnr has {len(statistics.mean_cnr)} users, but cnr has {self.cnr.shape[2]}")
        samples = statistics.cnr_samples
        if samples is not None and samples.shape[1:] != self.cnr.shape[1:]:
            raise InputError(f"cnr_samples has shape {samples.shape}, but cnr has shape {self.cnr.shape}")

    @functools.cached_property
    def horizon(self) -> float:
        """Total seconds."""
        return float(self.durations.sum())

    def __repr__(self) -> str:
        epochs, subcarriers, users = self.cnr.shape
        return f"Instance({epochs} epochs, {subcarriers} subcarriers, {users} users, {self.horizon:.6g} s)"


def bits_per_nat(system: System, subcarriers: int) -> float:
    """W / ln 2: the bit/s that one nat of log(1 + SNR) on one subcarrier carries."""
    return system.bandwidth / subcarriers / math.log(2)


def finite(instance: Instance) -> Instance:
    """The instance as solvers take it: see `with_finite_limits`."""
    system = with_finite_limits(instance.system)
    return instance if system is instance.system else replace(instance, system=system)
