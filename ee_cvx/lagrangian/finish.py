"""From a mix that is nearly optimal to the optimum itself, by Newton's method on the KKT conditions.

The dual function is flat at its minimum, so a search that leaves the gap g has the multipliers only to about sqrt(g).
The KKT conditions fix them to rounding. To state those, give user k's bits the price w[k], which is its weight plus its
floors' multipliers, and a radiated joule the price theta[j]. Water-filling at these prices fixes what each link would
send and radiate with a share of 1. What is left is a linear program in the shares and in each epoch's joules:

    maximise    user_weights @ sent - q * (harvest_cost * harvest + grid)                       row
    subject to  the shares of a subcarrier sum to 1                                             C8
                the charge, the grid's joules and the transmitted ones are within their caps    C2, C3, C6
                harvest + grid = circuit + transmitted / pa_efficiency                          C4
                transmitted >= shares @ the links' joules                                       radiated, at theta
                charge = kept * (charge before + arrival) - harvest * drain / duration - spill  battery
                sent = shares @ the links' bits                                                 sent, at w
                sent = owed + surplus, and the sum of sent reaches its floor                    C5

We seek the prices that are this program's own multipliers, and `interior_point` finds them. A floor's multiplier is
then the reduced cost of its surplus. Only links that nearly tie for the largest benefit have a share to be found; every
other subcarrier stays with its holder.
"""

from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation, unchecked_allocation
from ..problem.arrays import Array
from ..problem.battery import replay
from ..problem.rates import Shannon, carried
from ..problem.system import peak_draw, weights
from ..proof.certificate import Prices
from .interior_point import Columns, Linearised, Point, solve_kkt
from .schedule import Mix, Plan, Scheduler
from .spans import earliest_outflows

_REACH = 5.0  # times sqrt(gap): a link nearly ties if that much more weight, relative, would win it the subcarrier


class Exact(NamedTuple):
    """The optimum, and its multipliers."""

    allocation: Allocation
    bits: float  # weighted
    energy: float  # weighted
    rate: float  # the multiplier of C5
    user_rates: Array  # those of C10
    plan: Plan  # at these multipliers. Its prices are the others


class _Variables(NamedTuple):
    """Some columns of the linear program."""

    start: Array
    entries: list[tuple[Array, Array | float]]  # (rows, coefficients), each with one item a variable
    bits: Array | float = 0.0  # weighted, for each unit of the variable
    energy: float = 0.0  # the same


def finish(
    scheduler: Scheduler, mix: Mix, prices: Prices, owed: Array, owed_in_all: float, gap: float, finds_q: bool
) -> Exact | None:
    """The optimum near a mix that is within `gap` of its prices' bound, or None if it is not found.

    owed, owed_in_all: the bits of C10, for every user, and of C5.
    finds_q: whether to maximise the ratio. Otherwise q stays that of the prices.
    """
    program = _Program(scheduler, scheduler.allocation(mix), prices, owed, owed_in_all, gap, finds_q)
    with np.errstate(all="ignore"):  # steps that diverge end in None
        point = solve_kkt(program.linearise, program.x, program.y, program.typical_y, program.value, gap)
    return None if point is None else program.answer(point)


class _Program:
    """The linear program above, and the point x, y from which to start: that of a rough allocation and its prices."""

    def __init__(
        self,
        scheduler: Scheduler,
        rough: Allocation,
        prices: Prices,
        owed: Array,
        owed_in_all: float,
        gap: float,
        finds_q: bool,
    ) -> None:
        self.scheduler, self.owed, self.q, self.finds_q = scheduler, owed, prices.q, finds_q
        instance, system = scheduler.instance, scheduler.instance.system
        self.weights = weights(system, len(owed))
        w = self.weights + prices.rate + (0.0 if prices.user_rates is None else prices.user_rates)
        sent = instance.durations @ carried(system, instance.cnr, rough.share, rough.power).by_epoch_and_user()
        self.value = float(self.weights @ sent)

        # The links that may hold a subcarrier, as (epochs, subcarriers, users). Those that have a rival come first.
        eta = self._benefits(w, prices.radiated).max(axis=2, keepdims=True)
        hoped = self._benefits(w * (1 + _REACH * gap**0.5), prices.radiated)
        self.may_hold = (hoped > eta) | (rough.share * instance.cnr > 0)
        holders = self.may_hold.sum(axis=2, keepdims=True)
        rivals = np.nonzero(self.may_hold & (holders > 1))
        self.links = tuple(np.hstack((rivals, np.nonzero(self.may_hold & (holders == 1)))))
        self.law = Shannon(instance.cnr[self.links], system.csi_error)

        self._make_rows(rough, prices, w, eta[holders > 1], owed_in_all)
        subcarriers = np.repeat(self.row["C8"], holders[holders > 1])  # the row of each rival
        self._make_columns(self._variables(rough, sent, rough.share[rivals], subcarriers))

    def _make_rows(self, rough: Allocation, prices: Prices, w: Array, eta: Array, owed_in_all: float) -> None:
        """Each row's right side and price. In this order, eliminating the rows keeps their matrix sparse."""
        system, horizon, q = self.scheduler.instance.system, self.scheduler.horizon, prices.q
        seconds, theta = horizon.durations, prices.radiated
        # A drawn joule costs what the amplifier can pay for it, but no more than the dearest source in use.
        of_battery = q * system.harvest_cost + prices.battery * horizon.drain / seconds
        dearest = np.minimum(of_battery, q) if peak_draw(system) <= system.max_grid_power else of_battery
        of_drawn = np.minimum(theta * system.pa_efficiency, dearest)
        rise = np.append(horizon.kept[1:] * prices.battery[1:] - prices.battery[:-1], 0.0)
        rows = {
            "C8": (np.ones_like(eta), eta),
            "C2": (horizon.room, np.maximum(rise, 0.0)),
            "C3": (seconds * system.max_grid_power, np.maximum(of_drawn - q, 0.0)),
            "C6": (seconds * system.max_transmit_power, theta - of_drawn / system.pa_efficiency),
            "C4": (-seconds * system.circuit_power, of_drawn),
            "radiated": (np.zeros_like(theta), theta),
            "battery": (horizon.kept * horizon.arrivals, prices.battery),
            "sent": (-self.owed, w),
            "C5": (np.array([self.owed.sum() - owed_in_all]), np.array([prices.rate])),
        }
        self.row = _numbered({name: len(limits) for name, (limits, _) in rows.items()})
        self.limits, self.y = np.hstack(list(rows.values()))

        # A price can be zero, so its typical size is that of a subcarrier, a joule (six kinds of row) or a bit.
        ratio = self.value / (seconds @ (system.harvest_cost * rough.harvest_draw + rough.grid_draw))
        of_a_joule = np.maximum(theta * system.pa_efficiency, system.harvest_cost * ratio)
        of_a_subcarrier = np.maximum(eta, self.value / rough.share.size)
        self.typical_y = np.concatenate((of_a_subcarrier, np.tile(of_a_joule, 6), w, [w.min()]))

        # The rows of each link's theta and w. The links of one user in one epoch, a pair, have the same two.
        epoch, _, user = self.links
        self.link_rows = np.stack((self.row["radiated"][epoch], self.row["sent"][user]))
        _, first, self.pair_of_link = np.unique(epoch * len(w) + user, return_index=True, return_inverse=True)
        self.pair_rows = self.link_rows[:, first][[0, 1, 1]]  # with a third entry, unused, as every column has

    def _variables(self, rough: Allocation, sent: Array, shares: Array, subcarriers: Array) -> dict[str, _Variables]:
        """All the variables, at their values in the rough allocation. Energy is in joules an epoch."""
        instance, station, horizon = self.scheduler.instance, self.scheduler.station, self.scheduler.horizon
        seconds, kept = horizon.durations, horizon.kept
        _, c2, c3, c6, c4, radiated, battery, users, c5 = self.row.values()

        shares = shares + 1e-30  # equal, where nobody holds the subcarrier yet
        shares /= np.bincount(subcarriers, shares)[subcarriers]
        of_theta, of_w = self.link_rows[:, : len(shares)]  # `linearise` writes the entries in these rows
        transmitted, harvest, grid = seconds * (rough.transmit_power, rough.harvest_draw, rough.grid_draw)
        charge = replay(instance, rough.harvest_draw).left.clip(0.0, horizon.room)
        spill = kept * (np.append(0.0, charge[:-1]) + horizon.arrivals) - horizon.drain * rough.harvest_draw - charge
        outlets = slice(0 if station.spills else -1, None)  # under "forbid", energy can only be left at the end
        return {
            "share": _Variables(shares, [(of_theta, 0), (of_w, 0), (subcarriers, 1)]),
            "transmitted": _Variables(transmitted, [(c4, 1 / station.efficiency), (radiated, -1), (c6, 1)]),
            "harvest": _Variables(harvest, [(c4, -1), (battery, horizon.drain / seconds)], energy=station.harvest_cost),
            "grid": _Variables(grid, [(c4, -1), (c3, 1)], energy=1),
            "charge": _Variables(charge[:-1], [(battery[:-1], 1), (battery[1:], -kept[1:]), (c2[:-1], 1)]),
            "spill": _Variables(spill[outlets], [(battery[outlets], 1)]),
            "wasted": _Variables(transmitted * ~instance.cnr.any(axis=(1, 2)), [(radiated, 1)]),
            "surplus": _Variables(sent - self.owed, [(users, 1), (c5, -1)], bits=self.weights),
            "slack of C2": _Variables(self.limits[c2] - charge, [(c2, 1)]),
            "slack of C3": _Variables(self.limits[c3] - grid, [(c3, 1)]),
            "slack of C5": _Variables(self.limits[c5] + np.sum(sent - self.owed), [(c5, 1)]),
            "slack of C6": _Variables(self.limits[c6] - transmitted, [(c6, 1)]),
        }

    def _make_columns(self, variables: dict[str, _Variables]) -> None:
        """Lay the variables side by side. A column with fewer than three entries has zeros in its last row."""
        self.column = _numbered({name: len(each.start) for name, each in variables.items()})
        self.x = np.concatenate([each.start for each in variables.values()])
        self.bits, self.energy = np.zeros((2, len(self.x)))
        self.entry_rows, self.entries = np.zeros((3, len(self.x)), int), np.zeros((3, len(self.x)))
        for name, each in variables.items():
            columns = self.column[name]
            self.bits[columns], self.energy[columns] = each.bits, each.energy
            for n, (rows, coefficients) in enumerate(each.entries):
                self.entry_rows[n:, columns], self.entries[n, columns] = rows, coefficients

    def _benefits(self, w: Array, theta: Array) -> Array:
        """Of every link, in bits over its whole epoch."""
        instance = self.scheduler.instance
        per_second = Shannon.of(instance).best(w * self.scheduler.bits_per_nat, theta[:, None, None]).most
        return instance.durations[:, None, None] * per_second

    def _shares(self, x: Array) -> Array:
        """Of every link that may hold a subcarrier."""
        shares = np.ones(len(self.law.cnr))
        shares[self.column["share"]] = x[self.column["share"]]
        return shares

    def linearise(self, x: Array, y: Array) -> Linearised:
        """Water-fill at the prices y.

        A link's power p depends only on its water level w / theta. So its part of the dual function's Hessian, in
        (theta, w), is share * duration * theta * dp / dlog(level) * outer(v, v), with v = (1 / theta, -1 / w).
        """
        rivals, bits_per_nat = len(self.column["share"]), self.scheduler.bits_per_nat
        seconds, (theta, w) = self.scheduler.instance.durations[self.links[0]], y[self.link_rows]
        best = self.law.best(w * bits_per_nat, theta)
        joules_and_bits = seconds * np.stack((best.watts, -bits_per_nat * self.law.nats(best.watts)))
        self.entries[:2, :rivals] = joules_and_bits[:, :rivals]
        columns = Columns(len(y), self.entry_rows, self.entries)
        sole_holders = Columns(len(y), self.link_rows[:, rivals:], joules_and_bits[:, rivals:])
        unmet = self.limits - sole_holders.times(1.0) - columns.times(x)

        parts = self._shares(x) * seconds * theta * best.tilt * (best.watts > 0)
        roots = np.sqrt(np.bincount(self.pair_of_link, parts))  # the links of a pair have the same v
        v = np.array([[1.0], [-1.0], [0.0]]) / y[self.pair_rows]
        curvature = Columns(len(y), self.pair_rows, roots * v)

        q = self.q
        if self.finds_q:  # Dinkelbach's step, to the root of the Lagrangian. Its error is of second order
            q = (self.weights @ self.owed + self.bits @ x + y @ unmet) / (self.energy @ x)
        return Linearised(columns, curvature, unmet, columns.priced(y) - (self.bits - q * self.energy))

    def answer(self, point: Point) -> Exact | None:
        """The allocation and the multipliers; or None if a link that was left out would now win its subcarrier."""
        (x, y, z), scheduler, column = point, self.scheduler, self.column
        instance, station, horizon = scheduler.instance, scheduler.station, scheduler.horizon
        theta, w = y[self.link_rows]
        watts = self.law.best(w * scheduler.bits_per_nat, theta).watts
        share, power = np.zeros((2, *instance.cnr.shape))
        share[self.links] = self._shares(x) * (watts > 0)
        power[self.links] = share[self.links] * watts
        wasted = x[column["wasted"]] / horizon.durations  # only where every gain is zero, and the battery must drain
        share[wasted > 0, 0, 0], power[wasted > 0, 0, 0] = 1.0, wasted[wasted > 0]

        # The draws need not be unique. As in a plan, the battery gives as much and as early as it can.
        drawn = station.circuit + power.sum(axis=(1, 2)) / station.efficiency
        least = np.maximum(drawn - station.grid_cap, 0.0)
        outflows = earliest_outflows(horizon, horizon.drain * least, horizon.drain * drawn)
        harvest = np.where(outflows < horizon.drain * drawn, outflows / horizon.drain, drawn)
        grid = drawn - harvest
        bits = float(self.weights @ self.owed + self.bits @ x)
        energy = float(horizon.durations @ (station.harvest_cost * harvest + grid))

        # The energy's prices are a plan's. Those in y will not do: an idle epoch has no link here to fix its theta.
        rate, user_rates = z[column["slack of C5"]].item(), z[column["surplus"]] * (self.owed > 0)
        raised = self.weights + (rate + user_rates)
        plan = scheduler.plan(tuple(raised.tolist()), bits / energy if self.finds_q else self.q)
        benefits = self._benefits(raised, scheduler.prices(plan).radiated)
        if np.any(benefits > (benefits * self.may_hold).max(axis=2, keepdims=True)):
            return None
        return Exact(unchecked_allocation(share, power, harvest, grid), bits, energy, rate, user_rates, plan)


def _numbered(sizes: dict[str, int]) -> dict[str, Array]:
    """Consecutive indices, so many for each name."""
    ends = np.cumsum(list(sizes.values()))
    return {name: np.arange(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
