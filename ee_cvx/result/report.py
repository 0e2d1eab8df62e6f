"""From a verdict to a Solution."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..problem.instance import Instance
from ..problem.units import show
from ..proof.certificate import Certificate
from ..proof.feasibility import unattained_supremum
from ..proof.form import placed
from ..proof.verdict import Verdict, verify
from .multipliers import as_in_the_paper, by_name
from .residual import EXACT, kkt_residual
from .solution import Iteration, Solution, StationSolution

NOT_EXACT = "but it is not exact"
WEIGHTS = "ratio weights"  # among the multipliers, where the objective is the least of several ratios


class Solved(NamedTuple):
    """A solution, and the certificate behind it. The same multipliers can then judge any other allocation."""

    solution: Solution
    certificate: Certificate


def solution_of(
    instance: Instance, certificate: Certificate, verdict: Verdict, method: str, tolerance: float, **others: Any
) -> Solution:
    """For one station with Shannon's law. others: further fields of the Solution, such as its history."""
    return solution_of_stations([(None, instance, None)], certificate, verdict, method, tolerance, **others)


def solution_of_stations(
    stations: Sequence[tuple[Any, ...]],
    certificate: Certificate,
    verdict: Verdict,
    method: str,
    tolerance: float,
    as_typed: Callable[[dict[str, Any]], dict[str, Any]] = dict,
    **others: Any,
) -> Solution:
    """stations: each begins with its name, its instance and its own law, as a `Station` does.

    as_typed: from the multipliers of the added constraints as they were compiled, to those of what the user typed.
    """
    fields: dict[str, Any] = {"status": verdict.status, "method": method, "message": verdict.message}
    fields |= {"violations": verdict.violations, **others}
    goal, evaluation = others.get("goal", "efficiency"), certificate.evaluation
    sign = -1 if goal == "minimize" else 1
    parts = {name: StationSolution(instance=instance) for name, instance, *_ in stations}

    if verdict.audit is not None and verdict.bound is not None:
        most = verdict.bound.most
        if verdict.status == "optimal":  # the two agree to the tolerance, and a gap is never shown as negative
            most = max(most, verdict.objective)
        added = {} if evaluation is None else as_typed(by_name(evaluation, verdict.bound))
        denominator = verdict.denominator if verdict.denominator > 0 else math.nan
        duals = {name: value / denominator for name, value in added.items()}
        station_of = {c.name: c.station for c in evaluation.constraints} if evaluation else {}
        if verdict.bound.weights is not None:
            added[WEIGHTS] = verdict.bound.weights
        fields |= {
            "efficiency": verdict.audit.efficiency,
            "upper_bound": most if goal == "efficiency" else math.inf,
            "tolerance": tolerance,
            "max_violation": verdict.audit.worst,
            "duals": duals,
            "objective": sign * verdict.objective + 0.0,  # never -0.0
            "objective_bound": sign * most + 0.0,
            "objective_scale": verdict.scale,
        }
        for n, (name, instance, law, *_) in enumerate(stations):
            found, flows = verdict.audit.stations[n], evaluation.stations[n].flows if evaluation else None
            q, own = sign * verdict.bound.q, _as_seen_from(name, added, station_of)
            parts[name] = StationSolution(
                instance=instance,
                allocation=certificate.allocations[n],
                efficiency=found.efficiency,
                multipliers=as_in_the_paper(instance, verdict.bound.stations[n], q, flows is not None, own),
                duals=_as_seen_from(name, duals, station_of),
                flows=flows,
                law_rates=None if law is None else found.rates,
            )
    if None not in parts:
        return joined(parts, **fields)
    return Solution(**(vars(parts[None]) | fields))


def with_exactness(solution: Solution, residual: float) -> Solution:
    """A proven solution, which says so if its KKT residual leaves fewer than six digits of powers and multipliers."""
    if residual <= EXACT:
        return solution
    doubt = f"{NOT_EXACT}: the KKT residual is {residual:.0e}, and single powers and multipliers may be off by as much"
    return dataclasses.replace(solution, message=f"{solution.message}; {doubt}")


def cut_short(solution: Solution, reason: str) -> Solution:
    """With the reason why the search ended, unless it had nothing left to find. The status is still the verifier's."""
    if solution.status == "infeasible" or (solution.status == "optimal" and NOT_EXACT not in solution.message):
        return solution
    if solution.allocation is None:
        return dataclasses.replace(solution, message=f"{reason} before there was any allocation")
    return dataclasses.replace(solution, message=f"{solution.message}; {reason}")


def _as_seen_from(station: str | None, named: dict[str, Any], station_of: dict[str, str | None]) -> dict[str, Any]:
    """The station's own additions also go by their short names."""
    prefix = f"{station}."
    if station is None:
        return named
    return named | {
        name.removeprefix(prefix): value for name, value in named.items() if station_of.get(name) == station
    }


def joined(stations: dict[str, StationSolution], **fields: Any) -> Solution:
    """The Solution of several stations, whose instance and allocation are dicts."""
    fields["instance"] = {name: station.instance for name, station in stations.items()}
    if all(station.allocation is not None for station in stations.values()):
        fields["allocation"] = {name: station.allocation for name, station in stations.items()}
    return Solution(stations=stations, **fields)


def verified(
    instance: Instance,
    certificate: Certificate,
    method: str,
    tolerance: float,
    history: Sequence[Iteration] = (),
    is_by_search: bool = False,
) -> Solved:
    """Verify an answer to the paper's problem, and report it.

    is_by_search: whether its multipliers may be only as exact as a search left them, which the solution must then say.
    """
    verdict = verify(instance, certificate, tolerance)
    solution = solution_of(instance, certificate, verdict, method, tolerance, history=tuple(history))
    if is_by_search and verdict.status == "optimal":
        solution = with_exactness(solution, kkt_residual(placed([(None, instance, None)]), certificate, verdict))
    return Solved(solution, certificate)


def unattained(instance: Instance, method: str) -> Solved | None:
    """The result for the paper's problem if it has no optimum."""
    if (supremum := unattained_supremum(instance)) is None:
        return None
    message = (
        f"the optimum is not attained: with circuit_power 0 the denominator can reach zero, and the efficiency nears "
        f"{show(supremum, 'bit/J', 7)} as the power does. Set a rate floor, or another objective"
    )
    solution = Solution(instance=instance, status="failed", method=method, message=message, upper_bound=supremum)
    return Solved(solution, Certificate())
