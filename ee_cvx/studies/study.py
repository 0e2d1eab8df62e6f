"""What a study asks for."""

import dataclasses
import itertools
import math
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..convex.catalogue import Ready
from ..methods import Variants
from ..online.policies.planning import require_plannable
from ..online.simulate import POLICIES
from ..problem.deadline import TIME_LIMIT
from ..problem.errors import InputError, brief, choose, known_fields
from ..problem.fields import Rule, count
from ..problem.limits import require_size
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..storage.disk import PathLike, reading
from ..storage.documents import open_envelope
from ..storage.records import checked_fields
from ..storage.text import decode, require_shallow
from . import stations
from .grid import listed, read_grid
from .keywords import cell
from .stations import Scenarios
from .variants import EVERY, every_variant, read_variants, variants_at

FORMAT = "ee-cvx-study"
METRICS = (
    "efficiency",
    "ratio_of_means",
    "capacity",
    "share_of_offline",
    "harvest_energy",
    "grid_energy",
    "objective",
    "outage",
)
_MOST_POINTS, _MOST_RUNS = 100_000, 10**9


class Chart(NamedTuple):
    """A figure to draw: `y` against the grid field `x`, with a panel for each value of `panels`."""

    name: str
    x: str
    y: str | None = None  # by default the variants' own objective, or else the efficiency
    panels: str | None = None
    scale: str = "linear"


class Scheme(NamedTuple):
    """At one point of the grid."""

    policy: Any  # "offline", a policy's name, or a function
    variants: Variants
    time_limit: float | None = None

    @property
    def is_ours(self) -> bool:
        """Whether it runs no code of the user's."""
        return isinstance(self.policy, str) and all(isinstance(variant, Ready) for variant in self.variants)


def _require_fit(scenario: Scenarios, schemes: dict[str, Any]) -> None:
    """Refuse schemes that cannot run on this scenario."""
    if not isinstance(scenario, Mapping):
        for planner in {"dp", "lookahead"} & {s for s in schemes.values() if isinstance(s, str)}:
            require_plannable(scenario.system, planner)
        return
    stations.require_same_horizon(scenario)
    for name, policy in schemes.items():
        if policy != "offline":
            raise InputError(
                f"scheme {name!r} is online, and runs on one station only; with a dict of stations, "
                'every scheme must be "offline": give schemes=["offline"]'
            )


def _scheme(scheme: Any) -> Any:
    if callable(scheme):
        return scheme
    name, colon, cap = scheme.partition(":") if isinstance(scheme, str) else (scheme, "", "")
    if colon and cap.isidentifier():
        raise InputError(f"unknown scheme {scheme!r}: a study file never runs code; give your own policy to ee.Study")
    name = choose("scheme", name, ("offline", *POLICIES))
    if colon and name != "paper":
        raise InputError(f'only "paper" takes an iteration cap, as in "paper:5"; got {scheme!r}')
    return f"paper:{Rule('', positive=True, whole=True).read('the iteration cap', cap)}" if colon else name


def _named_schemes(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping) and given:
        return {str(name): _scheme(scheme) for name, scheme in given.items()}
    schemes = [_scheme(scheme) for scheme in listed("schemes", given)]
    named = {s if isinstance(s, str) else getattr(s, "__name__", type(s).__name__): s for s in schemes}
    if len(named) < len(schemes):
        raise InputError(f"two schemes have the same name in {brief(given)}; name them with a dict")
    return named


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """Schemes to compare on the same random draws, at every point of a grid.

    scenario: one, or a dict of several stations by name, which are then one problem. Each has its own random stream.
    grid: values for any fields of the Scenario or its System, and for the arguments of ready variants, named as
        their flags are. "floors.rate" is the keyword argument `rate` of your own variant `floors`. "a.harvest_rate" is
        a field of station "a" alone. Every combination is a point.
    schemes: "offline", "paper", "paper:N" (at most N iterations), "dp", "lookahead", or your own policies. A dict
        gives them names.
    variants: a list for every scheme; or a dict from the names of schemes, or "*" for all, to lists. An entry is a
        function, or a ready variant by name: "throughput", or {"sleep": 4}.
    max_runs: fewer runs for costly schemes, such as {"dp": 100}.
    figures: each a dict with a `name`, the grid field `x`, and optionally `y`, `panels` and `scale` ("log").
    time_limit: seconds for each run of each scheme. One that needs more has failed, and is done again on resuming.
    """

    scenario: Scenarios = dataclasses.field(default_factory=Scenario)
    grid: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    schemes: Any = ("offline", "paper")
    runs: int = 1000
    seed: int = 0
    max_runs: Mapping[str, int] = dataclasses.field(default_factory=dict)
    figures: Sequence[Any] = ()
    variants: Any = ()
    time_limit: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(scenario=stations.checked(self.scenario))
        schemes = _named_schemes(self.schemes)
        variants = read_variants(self.variants, schemes, {})
        grid = read_grid(self.grid, every_variant(variants), stations.station_names(self.scenario))
        require_size("the grid's number of points", math.prod(map(len, grid.values())), _MOST_POINTS)
        caps = {
            name: count(f"max_runs.{name}", n) for name, n in known_fields("max_runs", self.max_runs, schemes).items()
        }
        vars(self).update(
            grid=grid, schemes=schemes, max_runs=caps, runs=count("runs", self.runs), seed=count("seed", self.seed, 0)
        )
        vars(self).update(variants=variants)
        if self.time_limit is not None:
            vars(self).update(time_limit=TIME_LIMIT.read("time_limit", self.time_limit))
        require_size("runs", self.runs, _MOST_RUNS)
        vars(self).update(
            figures=[self._chart(chart) for chart in listed("figures", self.figures)] if self.figures else []
        )
        for point in points(self):
            _require_fit(scenario_at(self, point), schemes)
            schemes_at(self, point)  # which checks the variants' arguments

    def _chart(self, given: Any) -> Chart:
        fields = known_fields("figure", given._asdict() if isinstance(given, Chart) else given, Chart._fields)
        name = fields.get("name")
        if not isinstance(name, str) or not name.replace("-", "").replace("_", "").isalnum() or name == "results":
            raise InputError(
                f'a figure needs a name of letters, digits and dashes, other than "results"; got {brief(name)}'
            )
        capped = any(name.startswith("paper:") for name in self.schemes)
        axes = [key for key, values in self.grid.items() if not isinstance(cell(values[0]), tuple)]
        x = choose("figure x", fields.get("x"), [*axes, "iterations"] if capped else axes)
        y = None if fields.get("y") is None else choose("figure y", fields["y"], METRICS)
        panels = fields.get("panels") and choose("figure panels", fields["panels"], [f for f in self.grid if f != x])
        return Chart(name, x, y, panels, choose("figure scale", fields.get("scale", "linear"), ("linear", "log")))


def points(study: Study) -> list[dict[str, Any]]:
    """Every combination of the grid's values; the last field varies fastest."""
    return [dict(zip(study.grid, values, strict=True)) for values in itertools.product(*study.grid.values())]


def scenario_at(study: Study, point: Mapping[str, Any]) -> Scenarios:
    return stations.with_point(study.scenario, point)


def schemes_at(study: Study, point: Mapping[str, Any]) -> dict[str, Scheme]:
    return {
        name: Scheme(policy, variants_at(study.variants, name, point), study.time_limit)
        for name, policy in study.schemes.items()
    }


def runs_of(study: Study) -> np.ndarray:
    """For each scheme."""
    return np.array([min(study.max_runs.get(name, study.runs), study.runs) for name in study.schemes])


def read_study(path: PathLike, given: Variants = ()) -> Study:
    """From TOML. `format` and `version` may be left out.

    given: the command line's variants. Those that the file refers to, as module:function, apply where it says, and the
        others to every scheme.
    """
    with reading(path, 2**22) as file:
        text = decode(file.read_bytes())
        require_shallow(text)
        try:
            document = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid TOML: {error}; text needs quotes, and decimals a point") from None
        names = ["format", "version", "system", "stations", *(field.name for field in dataclasses.fields(Study))]
        fields = open_envelope({"format": FORMAT, "version": 1} | known_fields("study", document, names), [FORMAT])[1]
        scenario = checked_fields(Scenario, fields.get("scenario", {}))
        if "system" in scenario and "system" in fields:
            raise InputError("the system is given twice, as [system] and as [scenario.system]")
        system = checked_fields(System, fields.pop("system", scenario.pop("system", {})))
        fields["scenario"] = stations.from_tables(scenario, system, fields.pop("stations", None))
        code = {getattr(variant, "__qualname__", ""): variant for variant in given}
        schemes = _named_schemes(fields.get("schemes", Study.schemes))
        named = read_variants(fields.get("variants", ()), schemes, code)
        lists = named if isinstance(named, dict) else {EVERY: named}
        placed = [getattr(variant, "func", variant) for variant in every_variant(named)]  # less any arguments
        others = tuple(variant for variant in given if not any(variant is other for other in placed))
        fields["variants"] = lists | {EVERY: lists.get(EVERY, ()) + others}
        return Study(**fields)
