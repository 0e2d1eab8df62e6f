"""A study's unit of work: some runs of the schemes at one grid point."""

import copy
import warnings
from typing import NamedTuple

import numpy as np

from ..checks.problem import Problem
from ..online.estimate import mean_epoch_of
from ..online.shortfall import PAPERS_RULE, blacked_out, missed_by_the_papers_rule
from ..online.simulate import simulate_until
from ..online.simulator import FORBIDDEN_SPILL
from ..problem.arrays import Array
from ..problem.deadline import Deadline
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..proof.audit import audit
from ..result.run import score_of
from ..result.solution import Solution, StationSolution, allocation_of
from .stations import Scenarios, draw
from .study import Scheme

SIZE = 50  # runs; part of the stored format


class Result(NamedTuple):
    """One run. As in the paper, one that misses a requirement has no efficiency and no capacity.

    An outage misses C4, which keeps the circuit on, so it scores as a draw with no feasible schedule does.

    Zero would flatter some objectives and ruin others, so for a variant's own objective such a run is not `counted`.
    """

    efficiency: float = 0.0
    bits: float = 0.0
    energy: float = 0.0
    capacity: float = 0.0
    harvest_energy: float = 0.0
    grid_energy: float = 0.0
    missed: float = 1.0
    error: float = 0.0
    objective: float = 0.0
    counted: float = 1.0
    outage: float = 0.0  # seconds
    blackout: float = 0.0  # whether there was an outage
    missed_by_rule: float = 0.0  # whether the paper's R_min / Z is why it missed a floor


COLUMNS = Result._fields


class Chunk(NamedTuple):
    """What a worker needs. Run n is drawn from (seed, n) alone, whoever computes it."""

    scenario: Scenarios
    schemes: dict[str, Scheme]
    seed: int
    first: int
    wanted: Array  # (schemes, SIZE), true for the runs to do


class Failure(NamedTuple):
    run: int
    scheme: str
    message: str


def _offline(instance: Instances, scheme: Scheme) -> Result:
    """Rates and energies are totals over the stations."""
    solution = (problem := Problem(instance, scheme.variants, time_limit=scheme.time_limit)).optimum
    if solution.status == "infeasible":
        return Result(counted=not problem.has_own_goal)
    if solution.status != "optimal" or solution.allocation is None:
        raise ArithmeticError(f"{solution.status}: {solution.message}")
    stations: list[Solution | StationSolution] = [*solution.stations.values()] or [solution]
    harvest = grid = rate = energy = 0.0
    for station in stations:
        seconds, allocation = station.instance.durations, allocation_of(station)
        own_harvest, own_grid = (seconds * allocation.harvest_draw).sum(), (seconds * allocation.grid_draw).sum()
        harvest += own_harvest
        grid += own_grid
        rate += (seconds * _epoch_rates(station)).sum() / station.instance.horizon
        energy += station.instance.system.harvest_cost * own_harvest + own_grid
    if not problem.has_paper_objective:
        energy = problem.optimum_totals()[1]
    efficiency = solution.efficiency if energy > 0 else 0.0
    return Result(efficiency, efficiency * energy, energy, rate, harvest, grid, 0.0, 0.0, solution.objective)


def _epoch_rates(solution: Solution | StationSolution) -> Array:
    if solution.law_rates is not None:
        return solution.law_rates.sum(axis=1)
    return audit(solution.instance, allocation_of(solution)).carried.by_epoch()


def _online(instance: Instances, scheme: Scheme) -> Result:
    assert isinstance(instance, Instance), "a Study refuses online schemes on a dict of stations"
    if isinstance(scheme.policy, str):
        policy, _, cap = scheme.policy.partition(":")
    else:  # a copy, so that no run depends on those that the same worker did before
        policy, cap = copy.deepcopy(scheme.policy), ""
    iterations, deadline = int(cap) if cap else None, Deadline(scheme.time_limit)
    run = simulate_until(deadline, instance, policy, iterations=iterations, variants=scheme.variants)
    score, dark = score_of(run), blacked_out(run)
    met = run.met_rate and not dark and not score.violations
    efficiency, objective = (score.efficiency, score.objective) if met else (0.0, 0.0)
    is_paper = isinstance(scheme.policy, str) and run.policy == "paper"
    return Result(
        efficiency=efficiency,
        bits=efficiency * score.energy,
        energy=score.energy,
        capacity=met * run.rate,
        harvest_energy=run.harvest_energy,
        grid_energy=run.grid_energy,
        missed=not met,
        objective=objective,
        counted=met or not score.has_own_goal,
        outage=run.outage,
        blackout=dark,
        missed_by_rule=is_paper and missed_by_the_papers_rule(run, mean_epoch_of(instance)),
    )


class Computed(NamedTuple):
    """What a worker returns."""

    values: Array  # (schemes, SIZE, COLUMNS), with NaN for the runs not asked for
    failures: list[Failure]
    notes: list[tuple[str, str]]  # a scheme, and the text of a warning that its runs gave; each pair once


def compute(chunk: Chunk) -> Computed:
    values, failures, notes = np.full((len(chunk.schemes), SIZE, len(COLUMNS)), np.nan), [], []
    for n in np.flatnonzero(chunk.wanted.any(axis=0)).tolist():
        instance = draw(chunk.scenario, chunk.seed, chunk.first + n)
        for s, (name, scheme) in enumerate(chunk.schemes.items()):
            if not chunk.wanted[s, n]:
                continue
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always", UserWarning)
                try:
                    values[s, n] = (_offline if scheme.policy == "offline" else _online)(instance, scheme)
                    if not np.isfinite(values[s, n]).all():
                        raise ArithmeticError("the result is not finite")
                except Exception as error:  # counted and saved, whatever it was
                    values[s, n] = Result(error=1.0, counted=not scheme.variants)
                    failures.append(Failure(chunk.first + n, name, f"{type(error).__name__}: {error}"))
            notes += [(name, str(warning.message)) for warning in warned if _is_news(warning)]
    return Computed(values, failures, list(dict.fromkeys(notes)))


def _is_news(warning: warnings.WarningMessage) -> bool:
    """`sweep` has its own words for the paper's rule, and for a spill that was forbidden."""
    return str(warning.message) not in (PAPERS_RULE, FORBIDDEN_SPILL)
