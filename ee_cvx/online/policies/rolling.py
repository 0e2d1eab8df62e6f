"""Policy "mpc": solve the offline problem on a forecast, take its first step, and solve again."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...lagrangian import offline
from ...problem.arrays import Array, frozen_array
from ...problem.errors import InputError, brief
from ...problem.fields import count, positive
from ...problem.instance import Instance
from ...problem.system import peak_draw
from ...proof.feasibility import energy_shortfall
from ..protocol import Decision, Observation
from ..weather import Forecaster
from .pacing import keep_reserve, needed_rate, usual_channels
from .radio import Radio

Forecast = Callable[[Observation, Array], Array]


def _despite_shortfall(seen: Observation) -> Decision:
    """The forecast ends in an outage whatever is sent, so there is no plan; and silence would only miss the floor too.

    Send at the most efficient power, or at the floor's pace, and draw all that the grid can give.
    """
    radio = Radio(seen)
    radio, transmit = radio.carrying(needed_rate(seen), radio.at_price(radio.best_ratio()))
    return radio.decide(transmit, from_battery=0.0)


class RollingHorizon:
    """Policy "mpc", which plans as if its forecast were certain.

    forecast: a function of the Observation and n + 1 times, in seconds from the run's start, that returns the n
        amounts of joules which arrive after one time and up to the next. By default it is learnt.
    window: seconds to look ahead. By default four times as long as a full battery lasts, or two cycles if longer.
    steps: into which the window is cut, at most.
    """

    def __init__(self, forecast: Forecast | None = None, *, window: float | None = None, steps: int = 48) -> None:
        if forecast is not None and not callable(forecast):
            raise InputError(f"forecast must be a function of (observation, times), got {brief(forecast)}")
        self.forecast, self.steps = forecast, count("steps", steps)
        self.window = None if window is None else positive("window", window, "s")

    def _times(self, seen: Observation) -> Array:
        """The first step is one mean epoch, on the real channel."""
        epoch, system = seen.statistics.mean_epoch, seen.system
        window = max(4 * system.battery_capacity / peak_draw(system), 2 * (seen.statistics.cycle or 0), 10 * epoch)
        window = min(self.window or window, max(seen.horizon - seen.time, 1e-9 * seen.horizon))
        step = epoch * max(np.ceil(window / epoch / self.steps - 1e-9), 1)
        return seen.time + np.concatenate(([0], np.arange(epoch, window * (1 - 1e-6), step), [window]))

    def _ahead(self, seen: Observation, times: Array) -> Instance:
        system, durations = seen.system, np.diff(times)
        joules = frozen_array("the forecast", (self.forecast or self._learnt)(seen, times.copy()), ("steps",))
        if len(joules) != len(durations):
            raise InputError(
                f"the forecast for {len(times)} times must have {len(durations)} entries, got {len(joules)}"
            )
        # A step longer than an epoch stands for many packets, which need not all fit into the battery at once.
        capacity = system.battery_capacity + peak_draw(system) * max(durations.max() - seen.statistics.mean_epoch, 0)
        system = dataclasses.replace(
            system, min_rate=needed_rate(seen), initial_energy=seen.battery, battery_capacity=capacity, overflow="spill"
        )
        cnr = np.concatenate((seen.cnr[None], self._channels[np.arange(len(durations) - 1) % len(self._channels)]))
        return Instance(system=system, durations=durations, arrivals=np.append(0, joules[:-1]), cnr=cnr)

    def __call__(self, seen: Observation) -> Decision:
        if seen.time == 0:
            self._learnt = Forecaster(seen)
            self._channels = usual_channels(seen.system, seen.statistics, len(seen.cnr))
        ahead = self._ahead(seen, self._times(seen))
        if energy_shortfall(ahead) is not None:
            return _despite_shortfall(seen)
        if (solution := offline.solve(ahead)).allocation is None and solution.status != "infeasible":
            return Radio(seen).decide(1e-9 * seen.system.max_transmit_power)  # with no circuit, less is always better
        plan = solution.allocation or offline.nearest(ahead)
        drawn = plan.harvest_draw[0] + plan.grid_draw[0]
        harvest_draw = drawn if drawn <= seen.system.max_grid_power else plan.harvest_draw[0]
        decision = Decision(plan.share[0], plan.power[0], harvest_draw)
        # The learnt forecast is a mean, and half of the time less will come. The user's own is taken to be certain.
        return decision if self.forecast else keep_reserve(seen, decision)
