"""Policy "mpc": solve the offline problem on a forecast, take its first step, and solve again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...dinkelbach import maximise_ratio
from ...lagrangian import offline
from ...lagrangian.rates import Floors, Found
from ...lagrangian.schedule import Scheduler
from ...problem.allocation import Allocation
from ...problem.arrays import Array, frozen_array
from ...problem.errors import InputError, brief
from ...problem.fields import count, positive
from ...problem.instance import Instance
from ...problem.system import peak_draw
from ...proof.feasibility import energy_shortfall
from ..estimate import mean_epoch_of
from ..protocol import Decision, Observation, setting_of
from ..weather import Forecaster
from .pacing import end_of_block, keep_reserve, needed_rate, usual_channels
from .radio import Radio

_BRANCHES, _FEW_LINKS = 5, 10_000  # by default under variants, where a horizon has no more links than this
_SETTLED = 1e-4  # of q
Forecast = Callable[[Observation, Array], Array]


def _despite_shortfall(seen: Observation) -> Decision:
    """The forecast ends in an outage whatever is sent, so there is no plan; and silence would only miss the floor too.

    Send at the most efficient power, or at the floor's pace, and draw all that the grid can give.
    """
    radio = Radio(seen)
    radio, transmit = radio.carrying(needed_rate(seen), radio.at_price(radio.best_ratio()))
    return radio.decide(transmit, from_battery=0.0)


class _OutOfReach(Exception):
    """No plan meets the rate floors."""


class RollingHorizon:
    """Policy "mpc". Its ratio counts the bits and joules so far, and under variants it plans for the whole horizon.

    forecast: a function of the Observation and n + 1 times, in seconds from the run's start, that returns the n
        amounts of joules which arrive after one time and up to the next. It is asked once for each branch, and taken at
        its word. By default it is learnt.
    branches: how many futures to plan for, which have the present epoch in common. By default one; or five, under
        variants on a small instance.
    window: seconds to look ahead, with one branch and no variants. By default as far as `steps` epochs reach; or four
        times as long as a full battery lasts, or two cycles, if that is longer.
    steps: into which the time ahead is cut, at most.
    """

    def __init__(
        self,
        forecast: Forecast | None = None,
        *,
        branches: int | None = None,
        window: float | None = None,
        steps: int = 192,
    ) -> None:
        if forecast is not None and not callable(forecast):
            raise InputError(f"forecast must be a function of (observation, times), got {brief(forecast)}")
        self.forecast, self.steps = forecast, count("steps", steps)
        self.branches = None if branches is None else count("branches", branches)
        self.window = None if window is None else positive("window", window, "s")

    def __repr__(self) -> str:
        forecast = getattr(self.forecast, "__name__", self.forecast)
        return f"RollingHorizon({forecast}, branches={self.branches}, window={self.window}, steps={self.steps})"

    def __call__(self, seen: Observation) -> Decision:
        run: Any = getattr(seen, "_run", None)
        if seen.time == 0:
            self._learnt, self._q = Forecaster(seen), 0.0
            self._replanner: Any = None
            self._epoch = seen.statistics.mean_epoch if run is None else mean_epoch_of(run.instance)
        if run is not None and (setting_of(seen) is not None or (self.branches or 1) > 1):
            return self._on_the_whole_horizon(seen, run) or _despite_shortfall(seen)
        return self._on_the_fast_path(seen)

    def _times(self, seen: Observation, window: float) -> Array:
        """The first step is one mean epoch, on the real channel."""
        window = min(window, max(seen.horizon - seen.time, 1e-9 * seen.horizon))
        step = self._epoch * max(np.ceil(window / self._epoch / self.steps - 1e-9), 1)
        return seen.time + np.concatenate(([0], np.arange(self._epoch, window * (1 - 1e-6), step), [window]))

    def _arrivals(self, seen: Observation, times: Array, branch: int = 0, branches: int = 1) -> Array:
        """At the start of each step but the first."""
        given = self.forecast(seen, times.copy()) if self.forecast else self._learnt(seen, times, branch, branches)
        joules = frozen_array("the forecast", given, ("steps",))
        if len(joules) != len(times) - 1:
            raise InputError(
                f"the forecast for {len(times)} times must have {len(times) - 1} entries, got {len(joules)}"
            )
        return joules[:-1]

    def _on_the_whole_horizon(self, seen: Observation, run: Any) -> Decision | None:
        from .replan import Future, Replanner  # which loads cvxpy

        setting, times = setting_of(seen), self._times(seen, seen.horizon)
        self._replanner = self._replanner or Replanner(run.instance, () if setting is None else setting.variants)
        is_small = seen.cnr.size * seen.horizon / self._epoch <= _FEW_LINKS
        branches = self.branches or (_BRANCHES if is_small else 1)
        arrivals = [self._arrivals(seen, times, branch, branches) for branch in range(branches)]
        if all(np.array_equal(one, arrivals[0]) for one in arrivals):
            del arrivals[1:]
        return self._replanner.decide(seen, run.books, Future(np.diff(times), arrivals, self.forecast is not None))

    def _on_the_fast_path(self, seen: Observation) -> Decision:
        system = seen.system
        lasts, cycle = system.battery_capacity / peak_draw(system), seen.statistics.cycle or 0
        ahead = self._ahead(seen, self._times(seen, self.window or max(4 * lasts, 2 * cycle, self.steps * self._epoch)))
        if energy_shortfall(ahead) is not None:
            return _despite_shortfall(seen)
        if not system.circuit_power and not seen.weighted_energy and not ahead.system.min_rate:
            return Radio(seen).decide(1e-9 * system.max_transmit_power)  # with no circuit, less is always better
        try:
            plan = self._best_plan(seen, ahead)
        except _OutOfReach:
            plan = offline.nearest(ahead)
        drawn = plan.harvest_draw[0] + plan.grid_draw[0]
        harvest_draw = drawn if drawn <= system.max_grid_power else plan.harvest_draw[0]
        decision = Decision(plan.share[0], plan.power[0], harvest_draw)
        # The learnt forecast is a mean, and half of the time less will come. The user's own is taken to be certain.
        return decision if self.forecast else keep_reserve(seen, decision)

    def _ahead(self, seen: Observation, times: Array) -> Instance:
        system, statistics, durations = seen.system, seen.statistics, np.diff(times)
        # A step longer than an epoch stands for many packets, which need not all fit into the battery at once.
        capacity = system.battery_capacity + peak_draw(system) * max(durations.max() - self._epoch, 0)
        pace = needed_rate(seen, spreads=2)  # a plan puts bits off to good channels, which may not come
        system = dataclasses.replace(
            system, min_rate=pace, initial_energy=seen.battery, battery_capacity=capacity, overflow="spill"
        )
        usual = usual_channels(seen.system, statistics, len(seen.cnr))
        cnr = usual[(np.arange(len(durations)) - 1) % len(usual)]
        cnr[: max(times.searchsorted(end_of_block(seen)), 1)] = seen.cnr
        return Instance(system=system, durations=durations, arrivals=np.append(0, self._arrivals(seen, times)), cnr=cnr)

    def _best_plan(self, seen: Observation, ahead: Instance) -> Allocation:
        """It maximises (bits so far + bits to come) / (joules so far + joules to come).

        The time beyond the window is taken to go as the window does.
        """
        floors, windows = Floors(Scheduler(ahead)), max((seen.horizon - seen.time) / ahead.horizon, 1.0)

        def inner(q: float) -> tuple[float, float, Found]:
            if not (found := floors.meet(q)).mix:
                raise _OutOfReach
            return seen.weighted_bits + windows * found.bits, seen.weighted_energy + windows * found.energy, found

        if floors.alike and not floors.meet(0.0).mix:  # the search at any other q takes the floor to be within reach
            raise _OutOfReach
        found, history = maximise_ratio(inner, _SETTLED, self._q)
        self._q = history[-1].q
        return floors.allocation(found)
