"""The simulator as a Gymnasium environment. Importing this module registers it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from ..methods import Variants, require_variants
from ..problem.errors import ONE_STATION, InputError, brief
from ..problem.instance import Instance
from ..problem.system import peak_draw
from ..result.run import Run, score_of
from ..result.solution import gap_to
from ..scenario.scenario import Scenario
from .comparing import offline_bound
from .policies.agent import FEATURES, Senses, decision_for
from .protocol import Decision, Observation
from .running import begin
from .simulator import Simulation

ID = "ee_cvx/Station-v0"
Source = Scenario | Instance | Sequence[Instance]


class Environment(gymnasium.Env):
    """An episode is one run, and a step is one event."""

    def __init__(self, source: Source, render_mode: str | None = None, variants: Variants = ()) -> None:
        require_variants(variants)
        self._variants = tuple(variants)
        if render_mode is not None:
            raise InputError(f"render_mode must be None, got {brief(render_mode)}; draw a finished run with ee.plot")
        self._source = [source] if isinstance(source, Instance) else source
        instances = isinstance(self._source, Sequence) and all(isinstance(one, Instance) for one in self._source)
        if not (isinstance(source, Scenario) or (instances and self._source)):
            given = source if isinstance(source, Sequence) else [source]
            hint = f". {ONE_STATION}" if any(isinstance(one, dict) for one in given) else ""
            raise InputError(
                f"source must be a Scenario, an Instance or a list of instances, got {brief(source)}{hint}"
            )
        self.observation_space = gymnasium.spaces.Box(0, 1, (FEATURES,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float32)
        self._simulation: Simulation | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if isinstance(self._source, Scenario):
            self.instance = self._source.draw(int(self.np_random.integers(2**62)) if seed is None else seed)
        else:
            self.instance = self._source[self.np_random.integers(len(self._source))]
        self._simulation, self._earned = begin(self.instance, "agent", self._variants), 0.0
        self.seen = self._simulation.observe()
        self._senses = Senses(self.seen)
        return self._senses(self.seen), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """An `ee.Decision` is taken as it is, so that any policy can be replayed from `seen`."""
        simulation = self._simulation
        if simulation is None or simulation.finished:
            raise gymnasium.error.ResetNeeded("call reset first")
        simulation.step(action if isinstance(action, Decision) else decision_for(self.seen, action))
        self.seen = simulation.observe()
        info: dict[str, Any] = {"run": simulation.result()} if simulation.finished else {}
        score = _score(self.seen, info.get("run"))
        reward, self._earned = score - self._earned, score
        return self._senses(self.seen), float(reward), simulation.finished, False, info


def _score(seen: Observation, run: Run | None) -> float:
    """The efficiency so far, times the parts of the horizon that has passed and of the rate floor that is met.

    At the end the efficiency has the variants' terms in it, and a run that misses any of their limits gets nothing.
    An objective of their own has no natural zero, so it counts as 1 / (1 + its relative gap to the offline optimum).
    """
    system = seen.system
    unit = system.bandwidth / peak_draw(system)
    value = seen.weighted_bits / seen.weighted_energy / unit if seen.weighted_energy else 0.0
    met = min(seen.bits / (system.min_rate * seen.time), 1.0) if system.min_rate else 1.0
    if run is None:
        return value * seen.time / seen.horizon * met
    score = score_of(run)
    if not score.has_own_goal:
        return 0.0 if score.violations else score.efficiency / unit * met
    optimum = offline_bound(run)
    if score.violations or not run.met_rate or optimum.status != "optimal" or not np.isfinite(score.objective):
        return 0.0
    return 1 / (1 + max(gap_to(optimum, score.objective), 0.0))


def make(source: Source, render_mode: str | None, variants: Variants) -> Environment:
    """As `gymnasium.make` does, but without its wrappers, which would hide `seen`."""
    environment = Environment(source, render_mode, variants)
    arguments = {"source": source, "render_mode": render_mode, "variants": variants}
    environment.spec = dataclasses.replace(gymnasium.spec(ID), kwargs=arguments)
    return environment


gymnasium.register(ID, entry_point=f"{__name__}:Environment", kwargs={"source": Scenario()})
