"""Running the benchmark: each run in a process that may be lost, each row saved as it finishes."""

import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks.problem import Problem
from ..methods import Variants, require_variants
from ..problem.errors import InputError, brief, choose, expect
from ..problem.fields import positive
from ..problem.instance import Instance
from ..release import release
from ..storage.disk import PathLike, folder
from ..storage.store import load
from ..studies.identity import fingerprint
from .arena import Arena
from .contestants import Contestant, built_in, users_own, with_settings
from .report import write_report
from .rows import digest, read_row, row_path, supersede, write_row
from .scoring import BLANK, TOLERANCE
from .suites import SUITES, Case, suite

Solvers = dict[str, tuple[Contestant, str]]  # by name, each with what identifies it among stored rows
_PROBES = 3


def _cases(given: Any, variants: Variants) -> dict[str, Case]:
    if isinstance(given, str | os.PathLike | Instance):
        given = [given]
    if not isinstance(given, Iterable):
        raise InputError(f"instances must be a list of instances, files or suite names, got {brief(given)}")
    named: dict[str, Any] = {str(key): value for key, value in given.items()} if isinstance(given, Mapping) else {}
    for n, item in enumerate(() if isinstance(given, Mapping) else given):
        if isinstance(item, str) and not Path(item).suffix:
            named |= suite(item)
        else:
            named |= {str(item): load(item)} if isinstance(item, str | os.PathLike) else {str(n): item}
    if not named:
        raise InputError("there are no instances to run")
    cases = {name: item if isinstance(item, Case) else Case(item) for name, item in named.items()}
    for name, case in cases.items():
        expect(f"instance {name!r}", case.instance, Instance)
        require_variants(variants)
    return {name: case._replace(variants=(*case.variants, *variants)) for name, case in cases.items()}


def _contestants(given: Any) -> Solvers:
    ours = built_in()
    given = list(ours) if given is None else [given] if isinstance(given, str) or callable(given) else given
    pairs = given.items() if isinstance(given, Mapping) else [(getattr(s, "__name__", None), s) for s in given]
    chosen = {}
    for name, solver in pairs:
        if callable(solver):
            name, entry = name or type(solver).__name__, (users_own(solver), fingerprint(solver))
        elif isinstance(solver, tuple | list) and len(solver) == 2:
            known = choose("solver", solver[0], ours)
            entry = with_settings(known, solver[1]), f"{known} {solver[1]!r}"
            name = name or entry[1]
        else:
            solver = choose("solver", solver, ours)
            name, entry = name or solver, (ours[solver], solver)
        if name in chosen:
            raise InputError(f"two solvers are named {name!r}")
        chosen[str(name)] = entry
    if not chosen:
        raise InputError("there are no solvers to run")
    return chosen


class _Match:
    """Every solver on every case."""

    def __init__(
        self, cases: dict[str, Case], solvers: Solvers, time_limit: float, tolerance: float, where: Path | None
    ) -> None:
        self.cases, self.solvers, self.time_limit, self.where = cases, solvers, time_limit, where
        self.tolerance, self.arena = tolerance, Arena(time_limit, tolerance)
        self.digests = {name: digest(case) for name, case in cases.items()}
        self.problem = functools.lru_cache(1)(lambda name: Problem(*cases[name][:2]))

    def path(self, name: str, solver: str) -> Path | None:
        identity = name, self.digests[name], solver, self.solvers[solver][1], self.time_limit
        other = [self.tolerance] * (self.tolerance != TOLERANCE)
        return None if self.where is None else row_path(self.where, *identity, *other)

    def run(self, name: str, solver: str) -> dict[str, Any]:
        case, contestant, group = self.cases[name], self.solvers[solver][0], name.partition("/")[0]
        row = BLANK | {"suite": group if group in SUITES else "own", "instance": name, "solver": solver}
        row |= {"time_limit": self.time_limit, "tolerance": self.tolerance}
        if reason := contestant.declines(name, case):
            return row | {"outcome": "skipped", "detail": reason}
        if (optimum := self.problem(name).optimum).status not in ("optimal", "infeasible"):
            return row | {"outcome": "skipped", "detail": f"no proven optimum: {optimum.message}"}
        return (
            row
            | {"feasible_instance": optimum.status == "optimal"}
            | self.arena.run(contestant, case, self.problem(name))
        )

    def row(self, name: str, solver: str) -> dict[str, Any]:
        """The stored one; but a run that raised or crashed is done again, as the fault may have been the machine's."""
        path = self.path(name, solver)
        if path and path.exists() and (row := read_row(path))["outcome"] not in ("raised", "crashed"):
            return row
        if (row := self.run(name, solver))["outcome"] != "skipped" and path:
            write_row(row, path, self.cases[name])
        return row

    def drop_if_changed(self, solver: str) -> None:
        """The user's code is tried on its quickest stored runs. Rows of another release are never added to."""
        (contestant, identity), cases = self.solvers[solver], self.cases
        paths = {name: path for name in cases if (path := self.path(name, solver)) and path.exists()}
        stored = {name: read_row(path) for name, path in paths.items()}
        is_built_in = identity.partition(" ")[0] in built_in()
        ours = is_built_in and all(map(_is_ours, (v for case in cases.values() for v in case.variants)))
        answered = [name for name, row in stored.items() if row["outcome"] not in ("raised", "crashed")]
        short = any(name not in answered and not contestant.declines(name, case) for name, case in cases.items())
        changed = short and is_built_in and any(row["release"] != release() for row in stored.values())
        quickest = [] if ours else sorted(answered, key=lambda name: stored[name]["seconds"])
        probes = [name for name in quickest[:_PROBES] if name == quickest[0] or stored[name]["outcome"] != "timeout"]
        if changed or any(not _same(stored[name], self.run(name, solver)) for name in probes):
            warnings.warn(f"the stored runs of {solver!r} may be of other code, and are done again", stacklevel=3)
            for path in paths.values():
                supersede(path)


def _is_ours(variant: Any) -> bool:
    return not hasattr(variant, "__wrapped__") and getattr(variant, "__module__", "").startswith("ee_cvx.")


def _same(row: dict[str, Any], other: dict[str, Any]) -> bool:
    one, two = [[run[name] for name in ("objective", "violation", "error")] for run in (row, other)]
    words = all(row[name] == other[name] for name in ("outcome", "claimed"))
    return words and np.allclose(one, two, rtol=1e-9, atol=[0, 1e-9, 1e-9], equal_nan=True)


def _convergence(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each iterate."""
    iterates = [
        (row["solver"], row["instance"], n, *numbers)
        for row in rows
        for n, numbers in enumerate(row.get("convergence", ()), 1)
    ]
    table = pd.DataFrame(iterates, columns=["solver", "instance", "iteration", "seconds", "error", "violation"])
    return table.astype({"seconds": float, "error": float, "violation": float})


def benchmark(
    instances: Any,
    solvers: Any = None,
    *,
    time_limit: float = 60.0,
    out: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    variants: Variants = (),
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """Run every solver on every instance, and score each by our audit. A row a run.

    instances: a list of instances, files or suite names, or a dict of named instances.
    solvers: a dict from names to functions or built-in names, or a list of them; by default every built-in one.
        A function takes an Instance and returns an Allocation, (Allocation, "optimal") to claim that, or None to
        claim that the instance is infeasible. It may yield its iterates instead. A built-in one with settings is a
        pair, such as ("SCS/pruned", {"eps": 1e-8}).
    tolerance: the relative error and violation within which a run counts as solved.
    variants: as in `solve`, for every instance. A function with a parameter `variants` is given them.
    time_limit: seconds for one run.
    out: a folder for the rows, the failing instances and the report. A run resumes from what it finds there.
    """
    time_limit, chosen = positive("time_limit", time_limit, "s"), _contestants(solvers)
    cases = _cases(instances, variants)
    match, rows = (
        _Match(cases, chosen, time_limit, positive("tolerance", tolerance), None if out is None else folder(out)),
        [],
    )
    try:
        for solver in chosen:
            match.drop_if_changed(solver)
        for name, solver in itertools.product(cases, chosen):
            rows.append(match.row(name, solver))
            if progress is not None:
                progress(len(rows), len(cases) * len(chosen))
    finally:
        match.arena.close()
    table = pd.DataFrame(rows, columns=list(BLANK))
    if match.where is not None:
        write_report(table, _convergence(rows), match.where)
    return table
