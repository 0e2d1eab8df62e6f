"""The cone program for one instance: built once, solved for each q, and read back in SI units."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ..problem.allocation import Allocation
from ..problem.audit import Audit, audit
from ..problem.bound import Prices, useful_capacity
from ..problem.feasibility import nothing_can_be_sent
from ..problem.instance import Instance
from ..problem.limits import MAX_CVXPY_ENTRIES, require_size
from ..problem.system import user_floors
from .formulation import Formulation, Totals, formulate
from .links import Links
from .scaling import Units


def require_cvxpy_size(instance: Instance) -> None:
    advice = ' entries for cvxpy; the fast path (method "lagrangian") takes instances 50 times larger'
    require_size("epochs x subcarriers x users", instance.cnr.size, MAX_CVXPY_ENTRIES, advice)


class Program:
    """Maximise bits - q * energy, with q as the one parameter."""

    def __init__(self, instance: Instance, units: Units, links: Links, totals: Totals) -> None:
        self.instance, self.units, self.links, self.totals = instance, units, links, totals
        self.q = cp.Parameter(nonneg=True, name="q", value=1.0)
        # Keeps each cone's multiplier, not the objective, near one.
        self.gain = float(max(len(links.flat), 100))
        self.mute = nothing_can_be_sent(instance)
        self.model = self.formulate()
        objective = self.gain * (self.model.bits - self.q * self.model.energy)
        self.problem = cp.Problem(cp.Maximize(objective), list(self.model.rows.values()))

    def formulate(self, **constants: cp.Expression) -> Formulation:
        capacity = useful_capacity(self.instance)
        return formulate(self.instance, self.units, self.links, self.totals, capacity, **constants)

    def allocation(self) -> Allocation:
        """The solver's point, with the rounding that crossed a simple limit taken back."""
        system, units, links = self.instance.system, self.units, self.links
        share = links.dense(np.maximum(links.share.value, 0.0))
        share /= np.maximum(share.sum(axis=2, keepdims=True), 1.0)
        power = links.dense(np.maximum(links.power.value, 0.0) * units.power)
        power /= np.maximum(power.sum(axis=(1, 2), keepdims=True) / system.max_transmit_power, 1.0)
        if self.mute:
            power[self.instance.cnr > 0] = 0.0
        harvest = np.maximum(self.totals.harvest.value * units.draw, 0.0)
        return Allocation(share, power, harvest, np.clip(self.totals.grid.value * units.draw, 0, system.max_grid_power))

    def audit(self, allocation: Allocation) -> Audit:
        return audit(self.instance, allocation)

    def prices(self, rows: dict[str, cp.Constraint], q: float) -> Prices:
        """The solver's multipliers in SI units."""
        instance, units = self.instance, self.units
        bits, horizon = units.bits / self.gain, instance.horizon

        def multiplier(name: str) -> np.ndarray:
            return bits * np.atleast_1d(rows[name].dual_value)

        rate = multiplier("C5")[0] / (instance.system.min_rate * horizon) if "C5" in rows else 0.0
        each = None
        if "C10" in rows:
            each = user_floors(instance.system, instance.cnr.shape[2])
            each[each > 0] = multiplier("C10") / (each[each > 0] * horizon)
        radiated = multiplier("transmit") / (units.transmit * instance.durations)
        return Prices(q, multiplier("battery") / units.charge, radiated, float(rate), each)

    def reach(self, run: Callable[[cp.Problem], bool]) -> Prices | None:
        """Maximise the part of the rate floors that is met; the prices there may prove that it is below one."""
        owed = cp.Variable(name="owed")
        rows = self.formulate(owed=owed).rows
        size = max(self.instance.system.min_rate, sum(self.instance.system.user_min_rates or ())) / self.units.rate
        problem = cp.Problem(cp.Maximize(self.gain * size * owed), list(rows.values()))
        return self.prices(rows, 0.0) if size and run(problem) else None
