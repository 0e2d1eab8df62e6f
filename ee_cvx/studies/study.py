"""What a study asks for."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..convex.catalogue import PARAMETERS, Ready
from ..online.policies.planning import require_plannable
from ..problem.deadline import TIME_LIMIT
from ..problem.errors import InputError, known_fields
from ..problem.fields import count
from ..problem.limits import require_size
from ..scenario.scenario import Scenario
from . import scenarios
from .chart import read_chart
from .grid import listed, read_grid
from .keywords import labels, names_of
from .scenarios import AtPoint, Scenarios
from .schemes import Scheme, is_online, named_schemes, scheme_with
from .variants import every_variant, read_variants, variants_at

_MOST_POINTS, _MOST_RUNS, _USUAL_RUNS = 100_000, 10**9, 1000


def _functions(variants: Any, scenario: Scenarios) -> list[Any]:
    """Those whose keywords can lie on the grid under their own names."""
    return every_variant(variants) + ([scenario] if callable(scenario) else [])


def _require_fit(scenario: AtPoint, schemes: dict[str, Any]) -> None:
    """Refuse schemes that cannot run on this scenario."""
    if isinstance(scenario, Scenario):
        for planner in {"dp", "lookahead"} & {s for s in schemes.values() if isinstance(s, str)}:
            require_plannable(scenario.system, planner)
    if not isinstance(scenario, Mapping):
        return
    scenarios.require_same_horizon(scenario)
    for name, policy in schemes.items():
        if is_online(policy):
            raise InputError(
                f"scheme {name!r} is online, and runs on one station only; with a dict of stations, "
                'every scheme must be "offline": give schemes=["offline"]'
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """Schemes to compare on the same random draws, at every point of a grid.

    scenario: an `ee.Scenario`; a dict of several stations by name, which are then one problem; your function from a
        seed, (seed, n) for run n, to an Instance; or a list of instances.
    grid: values for any fields of the Scenario or its System, and for the arguments of ready variants, named as
        their flags are. "floors.rate" is the keyword `rate` of your variant, scenario or scheme named `floors`.
        "a.harvest_rate" is a field of station "a" alone. Every combination is a point.
    schemes: "offline", the name of a policy, "paper:N" (at most N iterations), your own policies, or `ee.Offline`
        heuristics. A dict gives them names.
    runs: by default 1000, or one for each instance of a list.
    variants: a list for every scheme; or a dict from the names of schemes, or "*" for all, to lists. An entry is a
        function, or a ready variant by name: "throughput", or {"sleep": 4}.
    max_runs: fewer runs for costly schemes, such as {"dp": 100}.
    figures: each a dict with a `name` and `x`, a grid field or a column. The manual lists the other keys.
    time_limit: seconds for each run of each scheme. One that needs more has failed, and is done again on resuming.
    """

    scenario: Scenarios = dataclasses.field(default_factory=Scenario)
    grid: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    schemes: Any = ("offline", "paper")
    runs: Any = None
    seed: int = 0
    max_runs: Mapping[str, int] = dataclasses.field(default_factory=dict)
    figures: Sequence[Any] = ()
    variants: Any = ()
    time_limit: float | None = None

    def __post_init__(self) -> None:
        scenario = scenarios.checked(self.scenario)
        named = self.schemes if isinstance(self.schemes, Mapping) and self.schemes else listed("schemes", self.schemes)
        schemes = named_schemes(named, {})
        variants = read_variants(self.variants, schemes, {})
        grid = read_grid(self.grid, _functions(variants, scenario), scenarios.station_names(scenario), schemes)
        most = len(scenario) if isinstance(scenario, tuple) else None
        runs = (most or _USUAL_RUNS) if self.runs is None else count("runs", self.runs)
        require_size("the grid's number of points", math.prod(map(len, grid.values())), _MOST_POINTS)
        caps = {
            name: count(f"max_runs.{name}", n) for name, n in known_fields("max_runs", self.max_runs, schemes).items()
        }
        vars(self).update(scenario=scenario, grid=grid, schemes=schemes, variants=variants, max_runs=caps)
        vars(self).update(runs=min(runs, most or runs), seed=count("seed", self.seed, 0))
        if self.time_limit is not None:
            vars(self).update(time_limit=TIME_LIMIT.read("time_limit", self.time_limit))
        require_size("runs", self.runs, _MOST_RUNS)
        charts = listed("figures", self.figures) if self.figures else []
        vars(self).update(figures=[read_chart(chart, grid, schemes) for chart in charts])
        for point in points(self):
            _require_fit(scenario_at(self, point), schemes)
            schemes_at(self, point)  # which checks the arguments of the variants and of the schemes


def points(study: Study) -> list[dict[str, Any]]:
    """Every combination of the grid's values; the last field varies fastest."""
    return [dict(zip(study.grid, values, strict=True)) for values in itertools.product(*study.grid.values())]


def labelled_points(study: Study) -> list[dict[str, Any]]:
    """The same, with each value as it stands in a table."""
    columns = [labels(values) for values in study.grid.values()]
    return [dict(zip(study.grid, cells, strict=True)) for cells in itertools.product(*columns)]


def scenario_at(study: Study, point: Mapping[str, Any]) -> AtPoint:
    return scenarios.with_point(study.scenario, point)


def _scheme_of(study: Study, key: str) -> str | None:
    """The scheme whose keyword a grid field is. A station, a variant or the scenario of the same name comes first."""
    name, functions = key.rpartition(".")[0], _functions(study.variants, study.scenario)
    others = set(scenarios.station_names(study.scenario)).union(*map(names_of, functions))
    return name if name in study.schemes and name not in others else None


def schemes_at(study: Study, point: Mapping[str, Any]) -> dict[str, Scheme]:
    owners, schemes = {key: _scheme_of(study, key) for key in point}, {}
    for name, policy in study.schemes.items():
        keywords = {key.rpartition(".")[2]: point[key] for key, owner in owners.items() if owner == name}
        schemes[name] = scheme_with(policy, keywords, variants_at(study.variants, name, point), study.time_limit)
    return schemes


def _depends_on(study: Study, name: str, scheme: Scheme, key: str) -> bool:
    if key in PARAMETERS:
        return any(isinstance(v, Ready) and v.name == PARAMETERS[key][0] for v in scheme.variants)
    if (owner := _scheme_of(study, key)) is not None:
        return owner == name
    function = key.rpartition(".")[0]
    if callable(study.scenario) and function in names_of(study.scenario):
        return True
    is_a_variants = any(function in names_of(variant) for variant in every_variant(study.variants))
    return not is_a_variants or any(function in names_of(variant) for variant in scheme.variants)


def homes(study: Study) -> np.ndarray:
    """(points, schemes): the point at which each scheme is run. The fields that it does not depend on are there at
    their first values, so it is run once for all of those."""
    shape, first = (
        [len(values) for values in study.grid.values()],
        {key: values[0] for key, values in study.grid.items()},
    )
    numbers, found = np.arange(math.prod(shape)).reshape(shape), []
    for name, scheme in schemes_at(study, first).items():
        home = numbers[tuple(slice(None if _depends_on(study, name, scheme, key) else 1) for key in study.grid)]
        found.append(np.broadcast_to(home, shape).ravel())
    return np.column_stack(found)


def runs_of(study: Study) -> np.ndarray:
    """For each scheme."""
    return np.array([min(study.max_runs.get(name, study.runs), study.runs) for name in study.schemes])
