"""The per-epoch online problem in cvxpy."""

from ..problem.arrays import CUBE, Array, frozen_array
from ..problem.epoch import epoch_instance
from ..problem.errors import expect
from ..problem.fields import Rule, non_negative, positive
from ..problem.system import System
from .model import OfflineModel


class EpochModel(OfflineModel):
    """One epoch of mean length, with the rate floor R_min / Z: an OfflineModel whose epoch axis has length one.

    cnr: (subcarriers, users), the current gains. battery: joules in it now. mean_epoch, horizon, time: seconds.
    """

    def __init__(
        self, system: System, cnr: Array, *, battery: float, mean_epoch: float, horizon: float, time: float = 0.0
    ) -> None:
        expect("system", system, System)
        battery = Rule("", "J", most=system.battery_capacity).read("battery", battery)
        mean_epoch, horizon = positive("mean_epoch", mean_epoch, "s"), positive("horizon", horizon, "s")
        super().__init__(epoch_instance(system, frozen_array("cnr", cnr, CUBE[1:]), battery, mean_epoch, horizon))
        self.start, self.horizon = non_negative("time", time, "s"), horizon
