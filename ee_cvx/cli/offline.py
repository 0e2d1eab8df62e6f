"""The commands solve, check and draw."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from .. import methods
from ..problem.allocation import Allocation
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.units import show
from ..result.solution import Solution, show_objective
from ..storage.store import SUFFIXES, load, save
from ..storage.tables import write_csv
from ..verify import answers
from ..verify.binary import rounded
from ..verify.problem import Problem
from . import output
from .options import (
    PICTURES,
    Csv,
    File,
    Json,
    Method,
    Plot,
    Setup,
    Solver,
    check_outputs,
    load_instance,
    same_file,
    with_setup,
)
from .variants import Chosen, with_variants


def _flows(solution: Solution) -> dict[str, str]:
    if (flows := solution.flows) is None:
        return {}
    seconds = solution.instance.durations
    totals = np.array([flows.load @ seconds, flows.battery @ seconds, flows.arrivals.sum(), flows.capacity])
    names = ("added load", "added to the battery", "added arrivals", "added capacity")
    return {name: show(float(joules), "J") for name, joules in zip(names, totals, strict=True) if joules}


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
            **output.achieved(solution),
            "gap": output.small(solution.gap),
            "worst violation": output.small(solution.max_violation),
            "mean rate": show(epochs.bits.sum() / solution.instance.horizon, "bit/s"),
            "from the battery": show(epochs.harvest_draw @ epochs.duration, "J"),
            "from the grid": show(epochs.grid_draw @ epochs.duration, "J"),
            "spilled": show(epochs.spilled.sum(), "J"),
        }
        | _flows(solution)
    )
    gained = "bit/J" if solution.goal == "efficiency" else "the objective"
    duals = [f"{name}: {np.sum(dual):.6g}" for name, dual in solution.duals.items()]
    output.listing(f"Gain in {gained} per SI unit by which a variant's limit is relaxed everywhere:", duals)
    output.table(
        ("user", "weight", "rate", "share", "power"),
        (
            (row.Index, f"{row.weight:g}", show(row.rate, "bit/s"), f"{row.share:.1%}", show(row.power, "W"))
            for row in solution.users.itertuples()
        ),
    )


def _is_kept_whole(file: Path | None, out: Path | None, setup: Setup) -> bool:
    """A solution holds its instance, so it can replace that file. A .mat file may hold a whole workspace."""
    if file is None or out is None or setup.system or file.suffix.lower() == ".mat" or not same_file(file, out):
        return False
    return isinstance(load(file), Instance)


@with_setup
@with_variants
def solve(
    setup: Setup,
    variants: Chosen,
    file: File = None,
    method: Method = "auto",
    solver: Solver = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save the solution as .json, .npz or .mat.")] = None,
    binary: Annotated[Path | None, typer.Option(help="Also round the shares to 0 or 1, and save that here.")] = None,
    csv: Csv = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Find the most efficient allocation, with proof."""
    others = (binary, SUFFIXES), (csv, (".csv",)), (plot, PICTURES)
    check_outputs(*others, inputs=[file])
    check_outputs((out, SUFFIXES), *others, inputs=[] if _is_kept_whole(file, out, setup) else [file])
    instance = setup.instance(file)
    method = methods.choose_method(method, solver, variants)
    problem = Problem(instance, variants, method, solver, output.iteration if method == "cvxpy" else None)
    solution = problem.optimum
    if out is not None:
        save(solution, out)
    if csv is not None and solution.allocation is not None:
        write_csv(solution.epochs.reset_index(), csv)
    output.draw_schedule(solution, plot)
    fields, schedule = output.solution_fields(solution), None
    if binary is not None:
        schedule = rounded(problem)
        fields["binary"] = {name: getattr(schedule, name) for name in ("feasible", "efficiency", "objective", "loss")}
        if schedule.allocation is not None:
            save(schedule.allocation, binary)
    if json:
        output.emit(fields)
    else:
        _show(solution)
        output.listing("With shares of 0 or 1:", [schedule] if schedule else [])
    output.finish(solution.status == "optimal" and (schedule is None or schedule.feasible))


@with_variants
def check(
    variants: Chosen,
    instance: Annotated[Path, typer.Argument(help="An instance file, or a solution file alone.")],
    allocation: Annotated[Path | None, typer.Argument(help="An allocation or solution file.")] = None,
    tolerance: Annotated[float, typer.Option(help="Relative, for constraints and for the gap.")] = 1e-6,
    json: Json = False,
) -> None:
    """Audit anyone's allocation against the proven optimum. Exits 0 only if it is optimal."""
    problem, stored = load_instance(instance), load(allocation or instance)
    if isinstance(stored, Solution) and stored.allocation is None:  # nothing to audit, but it can be proven again
        again = methods.solve(problem, variants=variants)
        answers.other_problem(stored, again)
        if json:
            output.emit({"optimal": False, "optimum": output.solution_fields(again)})
        else:
            _show(again)
        output.finish(False)
    if not isinstance(stored, Allocation | Solution):
        raise InputError(f"{allocation or instance}: holds no allocation; give an instance and then an allocation")
    report = answers.check(problem, stored, tolerance=tolerance, variants=variants)
    if json:
        output.emit(vars(report) | {"optimum": output.solution_fields(report.optimum)})
        output.finish(report.optimal)
    optimum = report.optimum
    output.facts(
        {
            "verdict": "feasible, not optimal"
            if report.feasible and not report.optimal
            else answers.verdict_of(report),
            "efficiency": output.efficiency(report.efficiency),
            **({} if optimum.goal == "efficiency" else {"objective": f"{report.objective:.10g}"}),
            "optimum": show_objective(optimum, optimum.objective, 10)
            if optimum.status == "optimal"
            else optimum.message,
            "gap": output.small(report.gap),
            "worst violation": output.small(report.max_violation),
            **({"note": report.note} if report.note else {}),
        }
    )
    output.listing("Broken constraints:", sorted(report.violations, key=lambda violation: -violation.relative))
    output.listing("Optimality conditions that fail:", report.conditions)
    output.finish(report.optimal)


@with_setup
def draw(
    setup: Setup,
    out: Annotated[Path, typer.Option("--out", "-o", help="The .json, .npz or .mat file to write.")],
    json: Json = False,
) -> None:
    """Draw a random instance of the scenario, and save it."""
    instance = setup.instance(None)
    save(instance, out)
    output.saved(instance, out, json)
