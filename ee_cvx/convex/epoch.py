"""The per-epoch online problem in cvxpy."""

import functools
from numbers import Integral

from ..problem.arrays import CUBE, Array, frozen_array
from ..problem.epoch import epoch_instance
from ..problem.errors import InputError, brief, expect
from ..problem.fields import Rule, non_negative, positive
from ..problem.system import System
from .model import OfflineModel


class EpochModel(OfflineModel):
    """One epoch of mean length, with the rate floor R_min / Z: an OfflineModel whose epoch axis has length one.

    cnr: (subcarriers, users), the current gains. battery: joules in it now. mean_epoch, horizon, time: seconds.
    epoch: the number of the current epoch, from 0, for `epochs`. A policy has it as `seen.epoch`.
    """

    def __init__(
        self,
        system: System,
        cnr: Array,
        *,
        battery: float,
        mean_epoch: float,
        horizon: float,
        time: float = 0.0,
        epoch: int | None = None,
    ) -> None:
        expect("system", system, System)
        battery = Rule("", "J", most=system.battery_capacity).read("battery", battery)
        mean_epoch, horizon = positive("mean_epoch", mean_epoch, "s"), positive("horizon", horizon, "s")
        super().__init__(epoch_instance(system, frozen_array("cnr", cnr, CUBE[1:]), battery, mean_epoch, horizon))
        self.start, self.horizon = non_negative("time", time, "s"), horizon
        if epoch is not None and (isinstance(epoch, bool) or not isinstance(epoch, Integral) or epoch < 0):
            raise InputError(f"epoch must be a whole number from 0, got {brief(epoch)}")
        self._epoch = 0 if epoch is None and self.start == 0 else epoch
        self._additions.first_epoch = int(epoch or 0)

    @functools.cached_property
    def epochs(self) -> slice:
        """The current epoch alone, among those of the run."""
        if self._epoch is None:
            raise InputError("model.epochs needs the epoch's number: make the EpochModel with epoch=seen.epoch")
        return slice(self._epoch, self._epoch + 1)
