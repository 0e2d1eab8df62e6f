"""What is left to do in a folder, and whether its stored runs are still what the schemes give."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ..problem.arrays import Array
from ..release import release
from .backends import Backend
from .chunks import COLUMNS, SIZE, Chunk, compute
from .scenarios import for_runs, is_own
from .store import Store
from .study import Study, points, runs_of, scenario_at, schemes_at

_ERROR, _OBJECTIVE = COLUMNS.index("error"), [COLUMNS.index("objective"), COLUMNS.index("missed")]
_ENERGY, _MISSED = COLUMNS.index("energy"), COLUMNS.index("missed")
_SCORES = slice(COLUMNS.index("missed_by_rule"))  # that last column only feeds a warning, and older chunks lack it
_MOST_POINTS, _FEWEST_PROBES = 64, 5


def asked(study: Study, first: int) -> Array:
    """(schemes, SIZE): the runs of a chunk that the study asks for."""
    return first + np.arange(SIZE) < runs_of(study)[:, None]


def _chunk(study: Study, point: dict, first: int, wanted: Array) -> Chunk:
    scenario = for_runs(scenario_at(study, point), range(first, first + SIZE))
    return Chunk(scenario, schemes_at(study, point), study.seed, first, wanted)


def missing(study: Study, store: Store, redo: Array | bool = False) -> Iterator[tuple[int, Chunk]]:
    """Every point advances together, which keeps the estimate of the time left steady.

    redo: for each scheme, whether to do its failed runs again, as the fault may have been the machine's.
    """
    grid = points(study)
    for first in range(0, int(runs_of(study).max()), SIZE):
        for index, point in enumerate(grid):
            errors = store.read(index, first)[..., _ERROR]
            wanted = asked(study, first) & (np.isnan(errors) | ((errors == 1) & np.reshape(redo, (-1, 1))))
            wanted &= (store.homes[index] == index)[:, None]
            if wanted.any():
                yield index, _chunk(study, point, first, wanted)


def _every_run(study: Study, store: Store, edited: Array) -> Iterator[tuple[int, Chunk]]:
    """All stored runs of these schemes that did not raise."""
    for index, point in enumerate(points(study) if edited.any() else ()):
        for first in store.firsts(index):
            wanted = edited[:, None] & (store.read(index, first)[..., _ERROR] == 0) & store.can_be_drawn(first)
            if wanted.any():
                yield index, _chunk(study, point, first, wanted)


def _probes(study: Study, store: Store, doubted: Array) -> Iterator[tuple[int, Chunk]]:
    """Some stored runs of each doubted scheme, at every point; other runs at each, as a change may show in few.

    Runs that met their requirements and runs that missed them are both among them: a change may touch only one kind.
    """
    grid = points(study)
    chosen = np.unique(np.linspace(0, len(grid) - 1, _MOST_POINTS).round().astype(int)).tolist()
    for turn, index in enumerate(chosen):
        needed = np.tile(doubted * math.ceil(_FEWEST_PROBES / len(chosen)), (2, 1))  # (met or missed, schemes)
        for first in store.firsts(index):
            stored = np.roll(store.read(index, first), -turn, axis=1)
            sound = (stored[..., _ERROR] == 0) & np.array([stored[..., _MISSED] == 0, stored[..., _MISSED] == 1])
            sound &= np.roll(store.can_be_drawn(first), -turn)
            picked = sound & (sound.cumsum(axis=2) <= needed[..., None])
            if picked.any():
                yield index, _chunk(study, grid[index], first, np.roll(picked.any(axis=0), turn, axis=1))
            needed = needed - picked.sum(axis=2)
            if not needed.any():
                break


def _differ(chunk: Chunk, values: Array, others: Array) -> Array:
    """For each scheme. An optimum is known to its tolerance, and its allocation need not be unique."""
    offline = np.array([scheme.policy == "offline" for scheme in chunk.schemes.values()])[:, None]
    same = np.where(
        offline,
        np.isclose(values, others, rtol=2e-6, atol=0)[..., _OBJECTIVE].all(axis=2),
        (np.abs(values - others) <= 1e-9 * np.abs(others) + 1e-12 * others[..., [_ENERGY]])[..., _SCORES].all(axis=2),
    )
    return np.any(chunk.wanted & ~same, axis=1, keepdims=True)[:, 0]


def _changed(study: Study, store: Store, run: Backend, doubted: Array) -> tuple[Array, Array]:
    """For each scheme: whether it gives other numbers than those stored, and whether it does so each time.

    A few runs are tried of one that is doubted. If anything that it reads has changed, and those agree, all are.
    """
    changed, erratic = np.zeros((2, len(doubted)), bool)

    def compare(chunks: Iterator[tuple[int, Chunk]]) -> None:
        for point, chunk, (values, *_) in list(run(compute, chunks)):
            differing = _differ(chunk, values, store.read(point, chunk.first)) & ~changed
            if differing.any():
                chunk = chunk._replace(wanted=chunk.wanted & differing[:, None])
                for *_, (again, *_) in run(compute, [(point, chunk)]):
                    changed[differing], erratic[_differ(chunk, again, values)] = True, True

    compare(_probes(study, store, doubted))
    compare(_every_run(study, store, store.edited & ~changed))
    return changed & ~erratic, erratic


def reconcile(study: Study, store: Store, run: Backend) -> Array:
    """See that no scheme's old runs are averaged with runs of its changed self. Which schemes are up to date."""
    names, schemes = np.array(store.names), schemes_at(study, points(study)[0]).values()
    ours = np.array([scheme.is_ours and not is_own(study.scenario) for scheme in schemes]) & ~store.edited
    earlier = np.array([store.releases[name] != release() for name in store.names])
    changed, erratic = _changed(study, store, run, earlier | ~ours)
    for name in names[changed & ~earlier].tolist():  # under another release, the change may be ours and not the user's
        raise store.different(f"scheme {name!r} now gives other numbers for the stored runs")
    for name in names[erratic].tolist():
        message = f"scheme {name!r} gives other numbers each time, so a change to it cannot be noticed; seed it"
        warnings.warn(message, stacklevel=4)
    short = np.zeros(len(names), bool)
    for _, chunk in missing(study, store, ~changed) if earlier.any() else ():
        short |= chunk.wanted.any(axis=1)
    for name in names[changed & ~short].tolist():
        message = f"the runs of {name!r} are those of release {store.releases[name]}; this one gives other numbers"
        warnings.warn(message, stacklevel=4)
    if redone := names[changed & short].tolist():
        kept = store.supersede(redone)
        message = f"{' and '.join(map(repr, redone))} changed since the stored runs, which are done again; see {kept}"
        warnings.warn(message, stacklevel=4)
    if short.any() or store.edited.any():
        store.record(names[short | ~changed].tolist())
    return short | ~changed
