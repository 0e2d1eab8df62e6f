"""The command crosscheck: solver against solver, or formula against optimum; offline or online."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..checks import answers
from ..problem.errors import InputError
from ..problem.fields import positive
from ..problem.instance import Instance
from ..problem.stations import Instances
from . import output
from .options import PICTURES, File, Json, MeanEpoch, Plot, Setup, Solver, check_outputs, one_station, with_setup
from .variants import Chosen, with_variants


def _solvers(instance: Instances, variants: Chosen, solver: str | None, plot: Path | None, json: bool) -> bool:
    result = answers.crosscheck(instance, solver, progress=output.iteration, variants=variants)
    fast = result.lagrangian or result.bundled
    assert fast is not None
    named = dict(zip(result.seconds, pair := (fast, result.cvxpy), strict=True))
    output.draw_schedule(fast, plot)
    if json:
        output.emit(vars(result) | {name: output.solution_fields(solution) for name, solution in named.items()})
    else:
        print(output.described(instance), end="\n\n")
        output.table(
            ("", next(iter(named)), "cvxpy" + "".join(f" with {last.solver}" for last in result.cvxpy.attempts[-1:])),
            [
                ("status", *(solution.status for solution in pair)),
                *((name, value, output.achieved(result.cvxpy)[name]) for name, value in output.achieved(fast).items()),
                *(
                    (f"at station {name!r}", *(output.efficiency(s.stations[name].efficiency) for s in pair))
                    for name in fast.stations
                ),
                ("gap", *(output.small(solution.gap) for solution in pair)),
                ("worst violation", *(output.small(solution.max_violation) for solution in pair)),
                ("iterations", *(len(solution.history) for solution in pair)),
                ("time, with start-up", *(f"{seconds:.2f} s" for seconds in result.seconds.values())),
            ],
        )
        output.listing("Notes:", [f"{name}: {s.message}" for name, s in named.items() if s.status != "optimal"])
        if result.agree and fast.status == "infeasible":
            print("The two methods agree that the instance is infeasible.")
        else:
            verdict = "agree" if result.agree else "DISAGREE"
            print(f"The two methods {verdict}: relative difference {result.difference:.1e}.")
    return result.agree and fast.status == "optimal"


def _epochs(instance: Instance, mean_epoch: float, solver: str | None, json: bool) -> bool:
    from ..online.crosscheck import crosscheck_online

    with output.progress_bar("epochs") as report:
        checks = crosscheck_online(instance, mean_epoch, solver, report)
    agree = all(check.agree for check in checks)
    difference = max((check.difference for check in checks if check.status == "optimal"), default=float("nan"))
    if json:
        output.emit({"agree": agree, "difference": difference, "epochs": checks})
        return agree
    output.facts(
        {
            "instance": instance,
            "epochs in agreement": f"{sum(check.agree for check in checks)} of {len(checks)}",
            "infeasible by both": sum(check.agree and check.status == "infeasible" for check in checks),
            "largest difference": output.small(difference),
        }
    )
    output.listing("In disagreement:", [check for check in checks if not check.agree])
    print(f"The two per-epoch solvers {'agree' if agree else 'DISAGREE'}.")
    return agree


def _formulas(instances: list[Instance], variants: Chosen, mean_epoch: float | None, json: bool) -> bool:
    """The printed forms are expected to slip; the verdict is on the others."""
    from ..checks.formulas import NoMultipliers, check_formulas
    from ..online.crosscheck import check_online_formulas

    try:
        if mean_epoch is None:
            table = check_formulas(instances if len(instances) > 1 else instances[0], variants=variants)
        else:
            table = check_online_formulas(instances[0], mean_epoch)
        rows = table.to_dict("records")
    except NoMultipliers as error:
        output.note(str(error))
        rows = []
    if json:
        output.emit({"formulas": rows})
    elif rows:
        _show_formulas(rows)
    return bool(rows) and all(row["optimal"] for row in rows if row["formula"].endswith("corrected"))


def _show_formulas(rows: list[dict[str, Any]]) -> None:
    output.table(
        ("formula", "optimal", "exact", "gap", "violation", "deviation", "untested", "fault"),
        [
            (
                row["formula"],
                *("yes" if row[name] else "NO" for name in ("optimal", "exact")),
                *(output.small(row[name]) for name in ("gap", "max_violation", "deviation")),
                " ".join(row["untested"]),
                row["fault"],
            )
            for row in rows
        ],
    )
    advice = dict.fromkeys(line for row in rows for line in row["advice"].split("; ") if line)
    output.listing("An untested multiplier was always zero, so a slip in its use would not show:", list(advice))


@with_setup
@with_variants
def crosscheck(
    setup: Setup,
    variants: Chosen,
    file: File = None,
    more: Annotated[list[Path] | None, typer.Argument(help="With --formulas: further instance files.")] = None,
    online: Annotated[bool, typer.Option("--online", help="At every epoch of a run of policy paper.")] = False,
    formulas: Annotated[bool, typer.Option("--formulas", help="Judge the paper's closed forms instead.")] = False,
    mean_epoch: MeanEpoch = None,
    solver: Solver = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Solve by cvxpy and by the fast path, and compare. With variants, the bundles stand in for the fast path."""
    check_outputs((plot, PICTURES), inputs=[file])
    if more and (online or not formulas):
        raise InputError("several files go only with --formulas, and not with --online")
    if plot is not None and (online or formulas):
        raise InputError("--plot draws the offline schedule, and does not go with --online or --formulas")
    if (mean_epoch is not None and not online) or (solver is not None and formulas):
        raise InputError("--mean-epoch needs --online, and --solver does not go with --formulas")
    if online and variants:
        raise InputError("--online checks the fast path, which takes no variants")
    if not online and not formulas:
        output.finish(_solvers(setup.instances(file), variants, solver, plot, json))
    instance = one_station(setup.instances(file), file, "--online" if online else "--formulas")
    if not online:
        others = [one_station(setup.instances(other), other, "--formulas") for other in more or ()]
        output.finish(_formulas([instance, *others], variants, None, json))
    from ..online.estimate import mean_epoch_of

    seconds = mean_epoch_of(instance) if mean_epoch is None else positive("--mean-epoch", mean_epoch, "s")
    output.finish(_formulas([instance], [], seconds, json) if formulas else _epochs(instance, seconds, solver, json))
