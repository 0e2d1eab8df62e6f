"""A study's figures: what each axis shows, and in which unit."""

from pathlib import Path

from ..convex.catalogue import OBJECTIVES, Ready
from ..storage.tables import write_csv
from .grid import InDbm, unit_of
from .scenarios import station_names
from .study import Study, points, schemes_at
from .table import Summary


def _ready_objectives(study: Study) -> list[set[tuple[str, bool]]]:
    """For each scheme, its ready objective at any point of the grid: the name, and whether it is per joule."""
    found: dict[str, set[tuple[str, bool]]] = {name: set() for name in study.schemes}
    for point in points(study):
        for name, scheme in schemes_at(study, point).items():
            for variant in scheme.variants:
                if isinstance(variant, Ready) and variant.name in OBJECTIVES:
                    found[name].add((variant.name, variant.arguments.get("per_joule", False)))
    return list(found.values())


def draw_charts(study: Study, summary: Summary, folder: Path) -> None:
    """Write each figure as PNG, PDF and CSV.

    By default y is the variants' own objective. But the schemes must share it: otherwise one axis would hold different
    quantities, and y is the efficiency.
    """
    from ..plots.study import draw_chart

    objectives = _ready_objectives(study)
    kinds = set().union(*objectives)
    same_kind = not kinds or (len(kinds) == 1 and all(objectives))
    shared = len(summary.own_objective) == len(study.schemes) and same_kind
    objective = None  # which ready one it is, for the axis's label
    if shared and kinds:
        objective = kinds.pop()
    stations = station_names(study.scenario)
    units = {key: "dBm" if isinstance(values, InDbm) else unit_of(key, stations) for key, values in study.grid.items()}
    for chart in study.figures:
        chart = chart._replace(y=chart.y or ("objective" if shared else "efficiency"))
        counts = ["runs", "objective_runs"] if chart.y == "objective" else ["runs"]
        shown = [name for axis in (chart.x, chart.y) for name in summary.drawn if name in (axis, f"{axis}_ci")]
        columns = dict.fromkeys([*study.grid, "scheme", *counts, *shown])
        write_csv(summary.drawn[list(columns)], folder / f"{chart.name}.csv")
        draw_chart(summary.drawn, units, chart, folder, objective, stations)
