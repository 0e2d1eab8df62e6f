"""A study's unit of work: some runs of the schemes at one grid point."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import parcels
from ..checks.answers import allocations_for
from ..checks.claims import final_answer, takes_variants
from ..checks.problem import Problem
from ..online.estimate import mean_epoch_of
from ..online.shortfall import PAPERS_RULE, blacked_out, missed_by_the_papers_rule
from ..online.simulate import simulate_until
from ..online.simulator import FORBIDDEN_SPILL
from ..problem.arrays import Array
from ..problem.deadline import Deadline
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.rates import carried
from ..problem.stations import Instances
from ..result.run import score_of
from ..result.solution import Solution, StationSolution, allocation_of
from .identity import digest
from .scenarios import AtPoint, draw
from .schemes import Offline, Scheme, is_online

SIZE = 50  # runs; part of the stored format
_TOLERANCE = 1e-6  # of a heuristic's constraints, as in `check`
_NOT_FRESH = "it keeps state outside itself, which a fresh copy does not reset, so a run may depend on those before it"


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

    scenario: AtPoint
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
    instance, allocation = solution.instance, allocation_of(solution)
    return carried(instance.system, instance.cnr, allocation.share, allocation.power).by_epoch()


def _heuristic(instance: Instances, scheme: Scheme) -> Result:
    """An answer that breaks a constraint has failed, and so has none."""
    heuristic, deadline = scheme.policy.heuristic, Deadline(scheme.time_limit)
    answer = heuristic(instance, variants=scheme.variants) if takes_variants(heuristic) else heuristic(instance)
    given, problem = final_answer(answer), Problem(instance, scheme.variants)
    deadline.seconds_left()
    if given is None:
        return Result(counted=not problem.has_own_goal)
    allocations = allocations_for(instance, problem, given)
    with np.errstate(all="ignore"):
        judged = problem.judge(allocations, _TOLERANCE, bounded=False)
    for violation in judged.verdict.violations:
        warnings.warn(f"some of its allocations break {violation.label}, and count as failures", stacklevel=1)
    seconds, found, met = problem.instance.durations, judged.audit, judged.verdict.feasible
    efficiency = found.efficiency if met and found.weighted_energy > 0 else 0.0
    rate = sum(seconds @ station.carried.by_epoch() for station in found.stations) / problem.instance.horizon
    return Result(
        efficiency=efficiency,
        bits=efficiency * found.weighted_energy,
        energy=found.weighted_energy,
        capacity=rate if met else 0.0,
        harvest_energy=sum(float(seconds @ allocation.harvest_draw) for allocation in allocations),
        grid_energy=sum(float(seconds @ allocation.grid_draw) for allocation in allocations),
        missed=not met,
        objective=judged.objective if met else 0.0,
        counted=met or not problem.has_own_goal,
    )


def _online(instance: Instances, scheme: Scheme) -> Result:
    if not isinstance(instance, Instance):
        raise InputError("an online scheme runs on one station only, and the scenario gives a dict of them")
    run = simulate_until(
        Deadline(scheme.time_limit), instance, scheme.policy, **scheme.options, variants=scheme.variants
    )
    score, dark = score_of(run), blacked_out(run)
    met = run.met_rate and not dark and not score.violations
    efficiency, objective = (score.efficiency, score.objective) if met else (0.0, 0.0)
    is_paper = isinstance(scheme.policy, str) and run.policy == "paper"
    mean_epoch = scheme.options.get("mean_epoch") or mean_epoch_of(instance)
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
        missed_by_rule=is_paper and missed_by_the_papers_rule(run, mean_epoch),
    )


def _result(instance: Instances, scheme: Scheme) -> Result:
    if isinstance(scheme.policy, Offline):
        return _heuristic(instance, scheme)
    return _online(instance, scheme) if is_online(scheme.policy) else _offline(instance, scheme)


class Computed(NamedTuple):
    """What a worker returns."""

    values: Array  # (schemes, SIZE, COLUMNS), with NaN for the runs not asked for
    failures: list[Failure]
    notes: list[tuple[str, str]]  # a scheme, and the text of a warning that its runs gave; each pair once


def _copier(policy: Any) -> Callable[[tuple[int, int]], Any]:
    """Gives a fresh copy for each (seed, run), closures included, so that no run depends on those before it."""
    if isinstance(policy, str):
        return lambda run: policy
    try:
        (fresh := parcels.copier(policy))((0, 0))
    except Exception:  # it holds something like a lock
        return lambda run: copy.deepcopy(policy)
    return fresh


def compute(chunk: Chunk) -> Computed:
    values, failures, notes = np.full((len(chunk.schemes), SIZE, len(COLUMNS)), np.nan), [], []
    policies = {name: (_copier(scheme.policy), digest(scheme.policy)) for name, scheme in chunk.schemes.items()}
    for n in np.flatnonzero(chunk.wanted.any(axis=0)).tolist():
        instance = draw(chunk.scenario, chunk.seed, chunk.first + n)
        for s, (name, scheme) in enumerate(chunk.schemes.items()):
            if not chunk.wanted[s, n]:
                continue
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always", UserWarning)
                try:
                    fresh = policies[name][0]((chunk.seed, chunk.first + n))
                    values[s, n] = _result(instance, scheme._replace(policy=fresh))
                    if not np.isfinite(values[s, n]).all():
                        raise ArithmeticError("the result is not finite")
                except Exception as error:  # counted and saved, whatever it was
                    values[s, n] = Result(error=1.0, counted=not scheme.variants)
                    failures.append(Failure(chunk.first + n, name, f"{type(error).__name__}: {error}"))
            notes += [(name, str(warning.message)) for warning in warned if _is_news(warning)]
    notes += {failure.scheme: (failure.scheme, f"a run raised {failure.message}") for failure in failures}.values()
    notes += [
        (name, _NOT_FRESH) for name, scheme in chunk.schemes.items() if digest(scheme.policy) != policies[name][1]
    ]
    return Computed(values, failures, list(dict.fromkeys(notes)))


def _is_news(warning: warnings.WarningMessage) -> bool:
    """`sweep` has its own words for the paper's rule, and for a spill that was forbidden."""
    return str(warning.message) not in (PAPERS_RULE, FORBIDDEN_SPILL)
