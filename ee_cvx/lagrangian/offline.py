"""The offline problem on the fast path: schedules, inside the search for the floors' multipliers and for q."""

from collections.abc import Sequence

from ..dinkelbach import Progress, maximise_ratio
from ..problem.allocation import Allocation
from ..problem.arrays import keep_freed_memory
from ..problem.deadline import NEVER, Deadline
from ..problem.instance import Instance, finite
from ..proof.certificate import Certificate, Farkas
from ..proof.feasibility import energy_shortfall
from ..result.report import Solved, cut_short, unattained, verified
from ..result.solution import Iteration, Solution
from .rates import CONVERGED, Floors, Found
from .schedule import Scheduler

METHOD = "lagrangian"
TOLERANCE = 1e-8  # of the proof
TO_CONVERGENCE = 100


class _OutOfReach(Exception):
    """No mix meets the floors."""


def _by_steps(floors: Floors, progress: Progress | None, max_iterations: int) -> tuple[Found, Sequence[Iteration]]:
    """As the paper has it: the floors are met at every q."""
    found: Found | None = None

    def inner(q: float) -> tuple[float, float, Found]:
        nonlocal found
        if found is None or not floors.deadline.has_passed:  # the same answer again ends the loop
            found = floors.meet(q)
        if not found.mix:
            raise _OutOfReach
        return found.bits, found.energy, found

    return maximise_ratio(inner, CONVERGED, 0.0, max_iterations, progress)


def _at_once(floors: Floors, progress: Progress | None) -> tuple[Found, Sequence[Iteration]]:
    """New multipliers need new curves, and a new q does not, so here the loop over q is the inner one."""
    if not (found := floors.meet(None)).mix:  # with no q given, each trial runs Dinkelbach's loop itself
        raise _OutOfReach
    history = [*floors.history(found)[:-1], Iteration(found.plan.q, found.bits, found.energy)]
    if progress is not None:
        for step in history:
            progress(step)
    return found, history


def solve(instance: Instance, progress: Progress | None = None, max_iterations: int = TO_CONVERGENCE) -> Solution:
    """The optimum, with the verifier's verdict on it."""
    return solve_with_certificate(instance, progress, max_iterations).solution


def solve_with_certificate(
    instance: Instance,
    progress: Progress | None = None,
    max_iterations: int = TO_CONVERGENCE,
    deadline: Deadline = NEVER,
) -> Solved:
    if energy_shortfall(instance) is not None:
        return verified(instance, Certificate(farkas=Farkas()), METHOD, TOLERANCE)
    if (without_optimum := unattained(instance, METHOD)) is not None:
        return without_optimum
    keep_freed_memory(instance.cnr)
    scheduler = Scheduler(finite(instance))
    solved = _search(instance, Floors(scheduler, deadline=deadline), progress, max_iterations)
    solution = solved.solution
    if deadline.has_passed:
        return solved._replace(solution=cut_short(solution, deadline.reason))
    # A loop that is cut short is not meant to be optimal, only feasible.
    falls_short = solution.status == "inaccurate" and (solution.violations or max_iterations >= TO_CONVERGENCE)
    if falls_short or solution.status == "failed":  # the finish must never cost a proof that the plain mix would get
        return _search(instance, Floors(scheduler, finishes=False, deadline=deadline), None, max_iterations)
    return solved


def _search(instance: Instance, floors: Floors, progress: Progress | None, max_iterations: int) -> Solved:
    by_steps = floors.alike or max_iterations < TO_CONVERGENCE or not instance.system.circuit_power
    for _ in range(2):  # with the floors as they are; and again with them lowered, if they are just out of reach
        try:
            found, history = _by_steps(floors, progress, max_iterations) if by_steps else _at_once(floors, progress)
            break
        except _OutOfReach:
            found, part = floors.reach()
        disproof = verified(instance, Certificate(farkas=Farkas(floors.prices(found))), METHOD, TOLERANCE)
        if disproof.solution.status == "infeasible":
            return disproof
        if floors.deadline.has_passed:
            history = []
            break
        # The floors are out of reach by rounding at most, so ask for what can be reached.
        floors.owed = floors.owed * min(part, 1.0 if floors.alike else 1 - 1e-9)
        history = []
    certificate = Certificate(floors.allocation(found), floors.prices(found))
    is_by_bundle_method = not floors.alike and bool(found.multipliers.any())
    return verified(instance, certificate, METHOD, TOLERANCE, history, is_by_bundle_method)


def nearest(instance: Instance) -> Allocation:
    """What meets most of the rate floors, whatever it costs, for an instance with no energy shortfall."""
    return (scheduler := Scheduler(finite(instance))).allocation(Floors(scheduler).reach()[0].mix)
