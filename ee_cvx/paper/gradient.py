"""The paper's gradient method on the multipliers, inside Dinkelbach's loop.

The dual function is not differentiable at the optimum, so this is a subgradient method, and its last iterate need
not be feasible. The paper gives no step sizes. Each multiplier moves by

    step * (its scale) * slack / sqrt(the sum of its squared slacks so far),

which needs no tuning for units, falls as 1 / sqrt(n), and so travels infinitely far, as the paper requires. The
scale of gamma, beta and mu is q, that of psi is q * peak draw / cap, and that of rho the largest weight. The
battery's price sums all later gamma and beta, so their step is divided by the square root of the epochs.
"""

import dataclasses
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..problem.allocation import Allocation, unchecked_allocation
from ..problem.arrays import Array, best_user
from ..problem.battery import inflow
from ..problem.errors import InputError, expect
from ..problem.fields import count, positive
from ..problem.instance import Instance, finite
from ..problem.rates import carried
from ..problem.system import peak_draw
from ..proof.audit import audit
from ..proof.certificate import Certificate, Prices
from ..result.multipliers import Multipliers
from ..result.report import verified
from ..result.solution import Iteration, Solution
from . import closed_forms as forms
from .formulas import printed_powers

_RECORDS = 10  # for each q


class GradientStep(NamedTuple):
    """Where the method stood: the efficiency and the worst relative violation of the answer it would give."""

    iteration: int
    step: int
    q: float
    efficiency: float
    max_violation: float


class GradientResult(NamedTuple):
    """The answer, with the status that our audit and bound give it, and the way there."""

    solution: Solution
    convergence: list[GradientStep]


class _Method:
    def __init__(self, instance: Instance, printed: bool, online: bool, steps: int, step: float) -> None:
        self.instance, self.printed, self.online, self.steps, self.step = instance, printed, online, steps, step
        epochs, _, users = instance.cnr.shape
        zero = np.zeros(epochs)
        self.m = Multipliers(0.0, zero, zero, zero, zero, 0.0, zero, zero, np.zeros(users))
        self.steps_done = 0  # at the present q

    def respond(self) -> Allocation:
        """The closed forms at the current multipliers. Power is held to twice the cap, as at q = 0 it is unbounded."""
        instance, m, system = self.instance, self.m, self.instance.system
        most = 2 * system.max_transmit_power
        power = np.minimum(forms.total_power(instance, m), most)
        share = np.ones_like(power)
        if power.shape[2] > 1:
            share = forms.largest_benefit_wins(forms.marginal_benefit(instance, m, power))
        if self.printed:
            parts = (np.minimum(part, most) for part in printed_powers(instance, m, share, self.online))
            harvested, bought = parts
            power, amplifier = harvested + bought, forms.amplifier_draw(instance, harvested)
            harvest = amplifier + forms.circuit_from_battery(instance, amplifier)
            drawn = system.circuit_power + forms.amplifier_draw(instance, power)
        else:  # the Lagrangian is linear in each source, so the cheaper takes all
            power, (battery, grid) = share * power, forms.source_prices(instance, m)
            drawn = system.circuit_power + forms.amplifier_draw(instance, power)
            harvest = drawn * (battery <= grid)
        return unchecked_allocation(share, power, harvest, drawn - harvest)

    def slacks(self, x: Allocation) -> dict[str, Array]:
        """The subgradient: the room in each constraint."""
        instance, system, seconds = self.instance, self.instance.system, self.instance.durations
        arrivals, used = inflow(instance), (seconds * x.harvest_draw).cumsum()
        if system.overflow == "spill" and not self.printed:  # an arrival with a negative worth is let go
            arrivals[1:] *= forms.battery_price(self.m)[:-1] >= 0
        arrived = arrivals.cumsum()
        causal, room = arrived - used, system.battery_capacity - arrived + np.append(0.0, used[:-1])
        if self.printed and not self.online:
            amplifier = seconds * np.minimum(x.harvest_draw, forms.amplifier_draw(instance, x.power))
            causal = arrived - (used - amplifier.cumsum()) * amplifier.cumsum()  # a minus sign is lost
            room = room + amplifier  # the sum runs to r, where C2 stops at r - 1
        rate = seconds @ carried(system, instance.cnr, x.share, x.power).by_epoch() / instance.horizon
        return {
            "gamma": causal,
            "beta": np.append(0.0, room[1:]),
            "mu": system.max_grid_power - x.grid_draw,
            "psi": system.max_transmit_power - x.transmit_power,
            "rho": rate - system.min_rate,
        }

    def answer(self, last: Allocation, mean: Array) -> Allocation:
        """As printed, the last iterate. Corrected, the mean of the later ones, with the battery's own split."""
        if self.printed:
            return last
        instance, system, (share, power) = self.instance, self.instance.system, mean
        power = power / np.maximum(power.sum(axis=(1, 2), keepdims=True) / system.max_transmit_power, 1.0)
        drawn = system.circuit_power + forms.amplifier_draw(instance, power)
        harvest = forms.split_by_battery(instance, drawn, np.zeros(len(drawn), bool))
        return Allocation(share.copy(), power, harvest, drawn - harvest)

    def answers_at(self, q: float) -> Iterator[Allocation]:
        """The multipliers' steps at one q, with the answer that it would give after every tenth of them."""
        instance, system = self.instance, self.instance.system
        grown = q / self.m.q if self.m.q else 0.0  # the multipliers carry over, in proportion to q
        self.m = dataclasses.replace(
            self.m, q=q, **{n: grown * getattr(self.m, n) for n in ("gamma", "beta", "mu", "psi")}
        )
        price = q or system.bandwidth / (system.circuit_power or system.max_transmit_power)
        along = price / np.sqrt(len(instance.durations))
        top = max(system.user_weights or [1.0])
        scales = {
            "gamma": along,
            "beta": along,
            "mu": price,
            "psi": price * peak_draw(system) / system.max_transmit_power,
            "rho": top,
        }
        squares, total, summed = dict.fromkeys(scales, 1e-300), np.zeros((2, *instance.cnr.shape)), 0
        for n in range(1, self.steps + 1):
            x, moved = self.respond(), {}
            for name, slack in self.slacks(x).items():
                squares[name] = squares[name] + slack**2
                moved[name] = np.maximum(
                    getattr(self.m, name) - self.step * scales[name] * slack / np.sqrt(squares[name]), 0
                )
            self.m = dataclasses.replace(self.m, **moved)
            if n == self.steps // 2 + 1:
                total[:], summed = 0.0, 0
            total[0] += x.share
            total[1] += x.power
            summed, self.steps_done = summed + 1, n
            if n == self.steps or n % max(self.steps // _RECORDS, 1) == 0:
                yield self.answer(x, total / summed)


def gradient_method(
    instance: Instance,
    *,
    printed: bool = False,
    online: bool = False,
    steps: int = 1000,
    step: float = 0.1,
    iterations: int = 8,
) -> GradientResult:
    """Run `steps` multiplier updates for each of at most `iterations` values of q.

    printed: with the paper's slips, and its last iterate as the answer.
    online: with the printed online forms, for the one-epoch `instance` of an EpochModel.
    """
    run = gradient_iterates(instance, printed, online, steps, step, iterations)
    while True:
        try:
            next(run)
        except StopIteration as end:
            return end.value


def gradient_iterates(
    instance: Instance,
    printed: bool = False,
    online: bool = False,
    steps: int = 1000,
    step: float = 0.1,
    iterations: int = 8,
) -> Generator[Allocation, None, GradientResult]:
    """The same, yielding its answers on the way."""
    expect("instance", instance, Instance)
    system = finite(instance).system
    if system.csi_error or system.battery_leakage or any(system.user_min_rates or ()):
        raise InputError("the paper's gradient method has no csi_error, battery_leakage or user_min_rates")
    # With equal weights the best gain has the largest benefit at any price, so the others need no computing.
    alike = len(set(system.user_weights or [1.0])) == 1
    reduced = finite(instance)
    if alike:
        one = dataclasses.replace(
            system, user_weights=system.user_weights and system.user_weights[:1], user_min_rates=None
        )
        reduced = dataclasses.replace(instance, system=one, cnr=best_user(instance.cnr)[..., None], statistics=None)
    method = _Method(reduced, printed, online, count("steps", steps), positive("step", step))
    best = forms.largest_benefit_wins(instance.cnr) if alike else 1.0
    q, history, convergence = 0.0, [], []
    for iteration in range(1, count("iterations", iterations) + 1):  # Dinkelbach's loop
        for x in method.answers_at(q):
            found = audit(reduced, x)
            convergence.append(GradientStep(iteration, method.steps_done, q, found.efficiency, found.worst))
            yield (x := unchecked_allocation(best * x.share, best * x.power, x.harvest_draw, x.grid_draw))
        history.append(Iteration(q, found.weighted_bits, found.weighted_energy))
        ratio = found.efficiency if found.weighted_energy else q
        if not (ratio - q if iteration > 1 else abs(ratio)) > 1e-9 * abs(ratio):
            break
        q = ratio
    m = method.m
    radiated = np.minimum(*forms.source_prices(instance, m)) / system.pa_efficiency + m.psi
    certificate = Certificate(x, Prices(m.q, forms.battery_price(m), radiated, float(m.rho)))
    return GradientResult(verified(instance, certificate, "gradient", 1e-6, history).solution, convergence)
