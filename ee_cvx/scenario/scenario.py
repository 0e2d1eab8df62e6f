"""The random model of a cell: users, fading and energy arrivals."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem.arrays import Array
from ..problem.errors import InputError, expect
from ..problem.fields import apply_rules, count, field
from ..problem.instance import Instance
from ..problem.limits import MAX_EPOCHS, require_size
from ..problem.statistics import PROFILES, Statistics
from ..problem.system import System, require_users
from ..problem.units import dbm
from .epochs import block_count, merge
from .fading import rayleigh, rician
from .pathloss import PATH_LOSS, loss_of

_THERMAL_NOISE = dbm(-174)  # W/Hz
PLACEMENT, FADING, ARRIVALS, SHADOWING, SAMPLES = range(5)
_SAMPLES = 64  # fading blocks that stand for a Rician channel in the statistics
Seed = int | Sequence[int]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A distribution over instances, with the paper's values as defaults.

    path_loss: a model's name; or your function from distances in metres, and perhaps the frequency in Hz, to dB.
    """

    system: System = dataclasses.field(default_factory=System)
    users: int = field(5, "number of users", positive=True, whole=True)
    subcarriers: int = field(128, "number of subcarriers", positive=True, whole=True)
    horizon: float = field(10.0, "length of the schedule", "s", positive=True)
    harvest_rate: float = field(20.0, "mean harvested power", "W")
    arrival_size: float = field(5.0, "energy of one Poisson arrival", "J", positive=True)
    block_length: float = field(0.2, "length of a fading block", "s", positive=True)
    profile: str = field("EPA", "power delay profile", choices=PROFILES)
    path_loss: str | Callable[..., Any] = field(  # noqa: RUF009
        "urban-macro", "3GPP path loss model", choices=tuple(PATH_LOSS), or_function=True
    )
    carrier_frequency: float = field(2.5e9, "carrier frequency", "Hz", positive=True)
    cell_radius: float = field(500.0, "greatest distance of a user", "m", positive=True)
    min_distance: float = field(35.0, "least distance of a user", "m", positive=True)
    placement: str = field("distance", "what users are uniform in", choices=("distance", "area"))
    distances: Sequence[float] | None = field(None, "fixed user distances", "m", positive=True, per_user=True)
    shadowing: float = field(0.0, "standard deviation of log-normal shadowing", "dB", most=50)
    noise_figure: float = field(0.0, "receiver noise above -174 dBm/Hz", "dB", most=200)
    rician_factor: float = field(0.0, "power of the line of sight over the scattered power, K; 0 is Rayleigh fading")

    def __post_init__(self) -> None:
        expect("system", self.system, System)
        apply_rules(self)
        require_users(self.system, self.users)
        if self.min_distance > self.cell_radius:
            raise InputError(
                f"min_distance must be at most cell_radius ({self.cell_radius:g} m), got {self.min_distance:g}"
            )
        if self.distances is not None and len(self.distances) != self.users:
            raise InputError(
                f"distances must have one entry for each of the {self.users} users, got {len(self.distances)}"
            )
        epochs = max(self.horizon * (1 / self.block_length + self.harvest_rate / self.arrival_size), 1)
        require_size("the scenario's number of epochs", epochs, MAX_EPOCHS)
        require_size("the scenario's epochs x subcarriers x users", epochs * self.subcarriers * self.users)

    def draw(self, seed: Seed = 0) -> Instance:
        """One instance. Placement, fading and arrivals have a stream each, so changing one keeps the others."""
        rate = self.harvest_rate / self.arrival_size
        times = _poisson_times(stream(seed, ARRIVALS), rate, self.horizon)
        mean, blocks = channels(self, seed, block_count(self.horizon, self.block_length))
        starts = self.block_length * np.arange(len(blocks))
        durations, arrivals, block = merge(self.horizon, starts, times, np.full(len(times), self.arrival_size))
        statistics = Statistics(
            block_length=self.block_length,
            arrival_rate=rate,
            arrival_size=self.arrival_size,
            **known_fading(self, seed, mean),
        )
        return Instance(
            system=self.system,
            durations=durations,
            arrivals=arrivals,
            cnr=blocks[block],
            statistics=statistics,
        )


def stream(seed: Seed, purpose: int) -> np.random.Generator:
    """The generator for one purpose. A seed is a whole number, or a sequence of them such as (study, run)."""
    first, *others = (count("seed", part, 0) for part in (seed if isinstance(seed, list | tuple) and seed else [seed]))
    return np.random.default_rng(np.random.SeedSequence(first, spawn_key=(*others, purpose)))


def channels(scenario: Scenario, seed: Seed, blocks: int) -> tuple[Array, Array]:
    """Each user's mean gain over noise, and `blocks` fading blocks around it."""
    distances = np.array(scenario.distances) if scenario.distances else _place(scenario, stream(seed, PLACEMENT))
    loss = loss_of(scenario.path_loss, distances, scenario.carrier_frequency) + scenario.noise_figure
    if scenario.shadowing:
        loss += stream(seed, SHADOWING).normal(0.0, scenario.shadowing, scenario.users)
    bandwidth = scenario.system.bandwidth
    mean = 10 ** (-np.maximum(loss, -1000) / 10) / (_THERMAL_NOISE * bandwidth / scenario.subcarriers)
    return mean, _fading(scenario, stream(seed, FADING), mean, blocks)


def _fading(scenario: Scenario, rng: np.random.Generator, mean: Array, blocks: int) -> Array:
    arguments = (rng, scenario.profile, scenario.system.bandwidth, mean, (blocks, scenario.subcarriers))
    return rician(*arguments, scenario.rician_factor) if scenario.rician_factor else rayleigh(*arguments)


def known_fading(scenario: Scenario, seed: Seed, mean: Array) -> dict[str, Any]:
    """The fields of Statistics that tell a policy of the channel. Samples come from a stream of their own."""
    if scenario.rician_factor:
        return {"cnr_samples": _fading(scenario, stream(seed, SAMPLES), mean, _SAMPLES)}
    return {"mean_cnr": mean.tolist(), "profile": scenario.profile}


def _place(scenario: Scenario, rng: np.random.Generator) -> Array:
    exponent = 1 if scenario.placement == "distance" else 2
    near, far = scenario.min_distance**exponent, scenario.cell_radius**exponent
    return rng.uniform(near, far, scenario.users) ** (1 / exponent)


def _poisson_times(rng: np.random.Generator, rate: float, horizon: float) -> Array:
    """A process of rate one, sped up: a higher rate brings the same arrivals earlier."""
    expected, counts = rate * horizon, np.zeros(1)
    while counts[-1] <= expected:
        counts = np.append(counts, counts[-1] + rng.standard_exponential(64 + len(counts)).cumsum())
    return counts[1 : counts.searchsorted(expected)] / rate if rate else np.empty(0)
