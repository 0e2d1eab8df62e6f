"""From a study's stored runs to its table, and to the warnings that a reader of the table needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..online.shortfall import rule_warning
from .chunks import COLUMNS, SIZE
from .identity import digest
from .laws import sets_a_law
from .resume import asked
from .scenarios import draw
from .store import Store
from .study import Study, labelled_points, points, runs_of, scenario_at, schemes_at
from .summary import PAIRED, Tally

_TOLERANCE = 1e-5  # of an offline optimum, with room to spare
_MOST_PROBES = 8  # points of the grid at which to look for rate laws
_OF_A_RUN = ("efficiency", "bits", "energy", "capacity", "harvest_energy", "grid_energy", "objective", "outage")


class Summary(NamedTuple):
    """Each table has a row for each point and scheme."""

    table: pd.DataFrame
    drawn: pd.DataFrame  # for figures: the schemes with fewer runs are anchored to offline
    missed_by_rule: list[str]  # the schemes with runs that missed a floor because of the paper's rule
    own_objective: list[str]  # the schemes whose objective is not the efficiency
    left_out: list[str]  # the schemes whose mean objective leaves out draws that another scheme's counts


def _gather(study: Study, store: Store, point: int, offline: int | None) -> tuple[list[Tally], np.ndarray]:
    """A tally for each scheme; and whether it leaves out of its mean objective a draw that another scheme counts.

    Chunks are added in the order of their runs, so the sums are the same whoever computed them.
    """
    tallies, paired = [Tally() for _ in study.schemes], [COLUMNS.index(name) for name in PAIRED]
    left_out = np.zeros(len(tallies), bool)
    for first in range(0, int(runs_of(study).max()), SIZE):
        values, wanted = store.gathered(point, first), asked(study, first)
        beside = np.full((SIZE, len(paired)), np.nan)
        if offline is not None:
            beside[wanted[offline]] = values[offline, wanted[offline]][:, paired]
        for tally, rows, own in zip(tallies, values, wanted, strict=True):
            tally.add(np.column_stack((rows, beside))[own])
        counted = wanted & (values[..., COLUMNS.index("counted")] == 1)
        left_out |= (wanted & ~counted & counted.any(axis=0)).any(axis=1)
    return tallies, left_out


def _reference(study: Study) -> str | None:
    """The offline scheme that the others are compared with: the one of that name, or else the first."""
    names = [name for name, policy in study.schemes.items() if policy == "offline"]
    if "offline" in names:
        return "offline"
    return names[0] if names else None


def summarise(study: Study, store: Store) -> Summary:
    reference = _reference(study)
    offline = None if reference is None else list(study.schemes).index(reference)
    rows: list[dict[str, Any]] = []
    drawn, by_rule, own_objective, left_out = [], set(), set(), set()
    for index, cells in enumerate(labelled_points(study)):
        tallies, omits = _gather(study, store, index, offline)
        same_draws = len({tally.every.runs for tally in tallies}) == 1 and not omits.any()
        for name, tally, omitted in zip(study.schemes, tallies, omits, strict=True):
            rows.append(cells | {"scheme": name} | tally.columns() | {"same_draws": same_draws})
            if offline is not None and tally.every.runs < tallies[offline].every.runs:
                drawn.append(rows[-1] | tally.anchored(tallies[offline]))
            else:
                drawn.append(rows[-1])
            if tally.every.sum("missed_by_rule") > 0:
                by_rule.add(name)
            if tally.own_objective:
                own_objective.add(name)
            if omitted:
                left_out.add(name)
    return Summary(pd.DataFrame(rows), pd.DataFrame(drawn), sorted(by_rule), sorted(own_objective), sorted(left_out))


def per_run_table(study: Study, store: Store) -> pd.DataFrame:
    """A row for each point, scheme and run. An objective is NaN where the mean leaves it out."""
    parts, counts = [], runs_of(study)
    for index, cells in enumerate(labelled_points(study)):
        values = np.concatenate([store.gathered(index, first) for first in range(0, counts.max(), SIZE)], axis=1)
        for name, rows, count in zip(study.schemes, values, counts, strict=True):
            column = dict(zip(COLUMNS, rows[:count].T, strict=True))
            column["objective"] = np.where(column["counted"] == 1, column["objective"], np.nan)
            table: dict[str, Any] = {key: [cell] * count for key, cell in cells.items()}
            table |= {"scheme": name, "run": np.arange(count), "failed": column["missed"] == 1}
            parts.append(
                pd.DataFrame(table | {key: column[key] for key in _OF_A_RUN} | {"error": column["error"] == 1})
            )
    return pd.concat(parts, ignore_index=True)


def _named(schemes: Any) -> str:
    return " and ".join(map(repr, dict.fromkeys(schemes)))


def _mixed_laws(study: Study) -> Iterator[str]:
    """Each scheme is scored by its own law. So one that is not given the others' may only seem better."""
    by_scheme = study.variants if isinstance(study.variants, dict) else {}
    if len(study.schemes) == 1 or not any(by_scheme.get(name) for name in study.schemes):
        return  # all have the same variants
    grid = points(study)
    for index in np.unique(np.linspace(0, len(grid) - 1, _MOST_PROBES).round().astype(int)):
        instance = draw(scenario_at(study, grid[index]), study.seed, 0)
        schemes = schemes_at(study, grid[index])
        with_law = [name for name, scheme in schemes.items() if sets_a_law(instance, scheme.variants)]
        without = [name for name in schemes if name not in with_law]
        if with_law and without:
            yield (
                f"the schemes are scored by different rate laws: {_named(with_law)} by a variant's, and "
                f"{_named(without)} by Shannon's. Their bits and efficiencies are those of different problems"
            )
            return


def _other_problems(study: Study) -> Iterator[str]:
    """A share or a curve compares schemes, and each is scored by its own variants."""
    reference = _reference(study) or next(iter(study.schemes))
    problems = {
        name: sorted(map(digest, scheme.variants)) for name, scheme in schemes_at(study, points(study)[-1]).items()
    }
    if others := [name for name, problem in problems.items() if problem != problems[reference]]:
        yield (
            f"the variants of {_named(others)} are not those of {reference!r}, so share_of_offline and the figures "
            "compare schemes that were scored by different problems. A list of variants applies to every scheme"
        )


def caveats(study: Study, summary: Summary) -> Iterator[str]:
    """What would mislead a reader who took the means at face value."""
    table = summary.table
    finished = table[table.errors < table.runs].groupby("scheme", sort=False)
    if never := [name for name, rows in finished if (rows.failure_rate == 1).all()]:
        yield f"every run of {_named(never)} was infeasible or missed a requirement, and counts as zero"
    if len(dark := table[table.outage_rate > 0]):
        count = round((dark.outage_rate * dark.runs).sum())
        yield (
            f"{count} of the runs of {_named(dark.scheme)} had an outage. They count as failures, as does a draw with "
            "no feasible schedule; see the columns outage_rate and outage"
        )
    if len(unknown := table[table.outage_rate.isna()]):
        yield (
            f"the stored runs of {_named(unknown.scheme)} are from a release that did not record outages, and scored a "
            "run with one as a success; run the study in a new folder to correct that"
        )
    yield from list(_mixed_laws(study)) or _other_problems(study)
    reference = _reference(study)
    if reference is not None and schemes_at(study, points(study)[0])[reference].variants:
        policies = [name for name, policy in study.schemes.items() if policy != "offline"]
        if len(above := table[table.scheme.isin(policies) & (table.share_of_offline > 1 + _TOLERANCE)]):
            yield (
                f"share_of_offline is above 1 for {_named(above.scheme)}. It compares efficiencies, and that of "
                f"{reference!r} is no bound if it has an objective of its own, or variants that the others lack"
            )
    if summary.missed_by_rule:
        yield rule_warning(f"some runs of {_named(summary.missed_by_rule)}")
    if summary.left_out:
        yield (
            f"the schemes' mean objectives cover different draws: that of {_named(summary.left_out)} leaves out failed "
            "runs that another scheme counts; see the columns objective_runs and same_draws"
        )
