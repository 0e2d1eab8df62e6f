"""The commands solve, crosscheck, check and draw."""

from pathlib import Path
from typing import Annotated

import typer

from .. import methods, verify
from ..files.store import SUFFIXES, load, save
from ..problem.allocation import Allocation
from ..problem.errors import InputError
from ..problem.solution import Solution, allocation_of
from ..problem.units import show
from . import output
from .options import (
    PICTURES,
    File,
    Json,
    Method,
    Plot,
    Setup,
    Solver,
    check_outputs,
    load_instance,
    with_setup,
)


def _show(solution: Solution) -> None:
    facts: dict[str, object] = {
        "instance": solution.instance,
        "status": f"{solution.status}: {solution.message}",
    }
    if solution.allocation is None:
        output.facts(facts)
        return
    epochs = solution.epochs
    solver = f" with {solution.attempts[-1].solver}" if solution.attempts else ""
    output.facts(
        facts
        | {
            "method": f"{solution.method}{solver}, {len(solution.history)} iterations",
            "efficiency": output.efficiency(solution.efficiency),
            "upper bound": output.efficiency(solution.upper_bound),
            "gap": output.small(solution.gap),
            "worst violation": output.small(solution.max_violation),
            "mean rate": show(epochs.bits.sum() / solution.instance.horizon, "bit/s"),
            "from the battery": show(epochs.harvest_draw @ epochs.duration, "J"),
            "from the grid": show(epochs.grid_draw @ epochs.duration, "J"),
            "spilled": show(epochs.spilled.sum(), "J"),
        }
    )
    output.table(
        ("user", "weight", "rate", "share", "power"),
        (
            (row.Index, f"{row.weight:g}", show(row.rate, "bit/s"), f"{row.share:.1%}", show(row.power, "W"))
            for row in solution.users.itertuples()
        ),
    )


def _draw_schedule(solution: Solution, path: Path | None) -> None:
    if path is not None and solution.allocation is None:
        output.note(f"there is no schedule to draw into {path}")
    elif path is not None:
        from ..plots.schedule import plot

        plot(solution, path)


@with_setup
def solve(
    setup: Setup,
    file: File = None,
    method: Method = "auto",
    solver: Solver = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save the solution as .json or .npz.")] = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Find the most efficient allocation, with proof."""
    check_outputs((out, SUFFIXES), (plot, PICTURES))
    instance = setup.instance(file)
    slow = methods.choose_method(method, solver, methods.obstacle(instance.system)) == "cvxpy"
    solution = methods.solve(instance, method, solver, progress=output.iteration if slow else None)
    if out is not None:
        save(solution, out)
    _draw_schedule(solution, plot)
    if json:
        output.emit(output.solution_fields(solution))
    else:
        _show(solution)
    output.finish(solution.status == "optimal")


@with_setup
def crosscheck(setup: Setup, file: File = None, solver: Solver = None, plot: Plot = None, json: Json = False) -> None:
    """Solve by cvxpy and by the fast path, and compare."""
    check_outputs((plot, PICTURES))
    instance = setup.instance(file)
    result = verify.crosscheck(instance, solver, progress=output.iteration)
    pair = (result.lagrangian, result.cvxpy)
    _draw_schedule(result.lagrangian, plot)
    if json:
        output.emit(vars(result) | {solution.method: output.solution_fields(solution) for solution in pair})
        output.finish(result.agree and result.lagrangian.status == "optimal")
    print(instance, end="\n\n")
    output.table(
        ("", "lagrangian", f"cvxpy with {result.cvxpy.attempts[-1].solver}"),
        [
            ("status", *(solution.status for solution in pair)),
            ("efficiency", *(output.efficiency(solution.efficiency) for solution in pair)),
            ("upper bound", *(output.efficiency(solution.upper_bound) for solution in pair)),
            ("gap", *(output.small(solution.gap) for solution in pair)),
            ("worst violation", *(output.small(solution.max_violation) for solution in pair)),
            ("iterations", *(len(solution.history) for solution in pair)),
            ("time, with start-up", *(f"{seconds:.2f} s" for seconds in result.seconds.values())),
        ],
    )
    output.listing("Notes:", [f"{s.method}: {s.message}" for s in pair if s.status != "optimal"])
    if result.agree and result.lagrangian.status == "infeasible":
        print("The two methods agree that the instance is infeasible.")
    else:
        print(
            f"The two methods {'agree' if result.agree else 'DISAGREE'}: relative difference {result.difference:.1e}."
        )
    output.finish(result.agree and result.lagrangian.status == "optimal")


def check(
    instance: Annotated[Path, typer.Argument(help="An instance file, or a solution file alone.")],
    allocation: Annotated[Path | None, typer.Argument(help="An allocation or solution file.")] = None,
    tolerance: Annotated[float, typer.Option(help="Relative, for constraints and for the gap.")] = 1e-6,
    json: Json = False,
) -> None:
    """Audit anyone's allocation against the proven optimum. Exits 0 only if it is optimal."""
    problem, stored = load_instance(instance), load(allocation or instance)
    answer = allocation_of(stored) if isinstance(stored, Solution) else stored
    if not isinstance(answer, Allocation):
        raise InputError(f"{allocation or instance}: holds no allocation; give an instance and then an allocation")
    report = verify.check(problem, answer, tolerance=tolerance)
    if json:
        output.emit(vars(report) | {"optimum": output.solution_fields(report.optimum)})
        output.finish(report.optimal)
    optimum = report.optimum
    output.facts(
        {
            "verdict": "optimal" if report.optimal else "feasible, not optimal" if report.feasible else "infeasible",
            "efficiency": output.efficiency(report.efficiency),
            "optimum": output.efficiency(optimum.efficiency) if optimum.status == "optimal" else optimum.message,
            "gap": output.small(report.gap),
            "worst violation": output.small(report.max_violation),
        }
    )
    output.listing("Broken constraints:", sorted(report.violations, key=lambda violation: -violation.relative))
    output.finish(report.optimal)


@with_setup
def draw(
    setup: Setup,
    out: Annotated[Path, typer.Option("--out", "-o", help="The .json or .npz file to write.")],
    json: Json = False,
) -> None:
    """Draw a random instance of the scenario, and save it."""
    instance = setup.instance(None)
    save(instance, out)
    output.saved(instance, out, json)
