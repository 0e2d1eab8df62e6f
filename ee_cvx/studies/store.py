"""A study's folder: what it is a study of, its finished chunks, and its failed runs."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..convex.catalogue import Ready
from ..problem.arrays import Array
from ..problem.errors import InputError
from ..problem.stations import Instances
from ..release import release
from ..scenario.scenario import Scenario
from ..storage import jsonfile, npzfile
from ..storage.disk import PathLike, folder, reading, write_text, writing
from ..storage.documents import envelope, open_envelope, to_document
from ..storage.store import save
from .chunks import COLUMNS, SIZE, Chunk, Failure
from .identity import digest, fingerprint, in_words
from .keywords import cell, labels
from .scenarios import Scenarios, draw
from .schemes import Offline, Scheme
from .study import Study, homes, points, scenario_at, schemes_at

FOLDER_FORMAT, CHUNK_FORMAT = "ee-cvx-study-results", "ee-cvx-study-chunk"
_FIRST_RELEASE = "0.1.0"  # which did not record itself


def _changed(record: Any) -> dict[str, Any]:
    """The fields that differ from their defaults, so that a field added later leaves old folders valid."""
    default = type(record)()
    fields = {
        name: value for name, value in vars(record).items() if name != "system" and value != getattr(default, name)
    }
    return {name: fingerprint(value) if callable(value) else value for name, value in fields.items()}


def _described(function: Any) -> str:
    if isinstance(function, str | Ready):
        return function if isinstance(function, str) else repr(function)
    return fingerprint(function.heuristic if isinstance(function, Offline) else function)


def _described_value(value: Any) -> Any:
    """A value on the grid. The user's own argument may be any object, whose repr may hold its address."""
    if isinstance(value, list | tuple):
        return [_described_value(item) for item in value]
    if isinstance(value, int | float | str | np.ndarray | np.generic):
        return cell(value)
    return fingerprint(value)


def _described_scenario(scenario: Scenarios) -> dict[str, Any]:
    if callable(scenario) or isinstance(scenario, Sequence):  # a list may grow, so the Store compares that
        return {"stations": [], "system": {}, "scenario": fingerprint(scenario) if callable(scenario) else "a list"}
    if not isinstance(scenario, Mapping):
        return {"stations": [], "system": _changed(scenario.system), "scenario": _changed(scenario)}
    stations = [[name, _changed(station.system), _changed(station)] for name, station in scenario.items()]
    return {"stations": stations, "system": {}, "scenario": {}}


def _identity(study: Study) -> Any:
    """All that decides the numbers; not how many runs there are, which may grow."""
    schemes = [[name, _described(policy)] for name, policy in study.schemes.items()]
    first = schemes_at(study, {name: values[0] for name, values in study.grid.items()})
    variants = {name: list(map(_described, scheme.variants)) for name, scheme in first.items() if scheme.variants}
    grid = [[key, [_described_value(value) for value in values]] for key, values in study.grid.items()]
    fields = _described_scenario(study.scenario)
    fields |= {"grid": grid, "schemes": schemes, "seed": study.seed, "variants": variants}
    return jsonfile.plain(fields)


def _of_instance(instance: Instances) -> str:
    """It goes by the stored form, which stays the same from release to release."""
    return hashlib.sha256(jsonfile.dumps(to_document(instance) | {"version": None}).encode()).hexdigest()[:16]


def _digests(study: Study) -> dict[str, str]:
    """For each scheme, of all the user's code and data that its runs can reach."""
    first = schemes_at(study, {name: values[0] for name, values in study.grid.items()})
    common = [None if isinstance(study.scenario, Sequence) else study.scenario, study.grid]
    return {name: digest([common, study.schemes[name], scheme.variants]) for name, scheme in first.items()}


def _for_readers(study: Study) -> dict[str, Any]:
    """What was run, in words. Nothing is decided by it."""
    first = schemes_at(study, {name: values[0] for name, values in study.grid.items()})
    words: dict[str, Any] = {"scenario": in_words(study.scenario)} if callable(study.scenario) else {}
    words["schemes"] = {
        name: in_words(study.schemes[name]) | {"variants at the first point": list(map(in_words, scheme.variants))}
        for name, scheme in first.items()
    }
    return words | {"grid": {key: labels(values) for key, values in study.grid.items()}}


def _from_version_1(values: Array) -> Array:
    """It had no variants, so the objective is the efficiency, and every run counts."""
    return np.concatenate((values, values[..., :1], 1 + 0 * values[..., :1]), axis=2)


def _from_version_2(values: Array, may_black_out: Array) -> Array:
    """It did not record outages. They are zero for a scheme whose grid can feed the circuit, and else unknown: NaN."""
    zero = 0 * values[..., :1]  # but NaN for a run that is not stored
    outage = np.where(may_black_out[:, None, None], np.nan, zero)
    return np.concatenate((values, outage, outage, zero), axis=2)


def _may_black_out(study: Study, point: dict[str, Any]) -> Array:
    """For each scheme."""
    scenario = scenario_at(study, point)
    if not isinstance(scenario, Scenario):  # then it is a dict of stations, whose schemes are all offline
        return np.zeros(len(study.schemes), bool)
    spare = scenario.system.max_grid_power - scenario.system.circuit_power
    schemes = schemes_at(study, point).values()
    return np.array([scheme.policy != "offline" and spare < _most_load(scheme) for scheme in schemes])


def _most_load(scheme: Scheme) -> float:
    """The only load that a run could have in those versions is `extra_load`."""
    loads = [v.arguments["watts"] for v in scheme.variants if isinstance(v, Ready) and v.name == "extra_load"]
    return max(map(max, loads), default=0.0)


class Store:
    """Opens a folder for a study, unless it holds another. Several runs of one study may share it.

    releases: for each scheme, the code by which its stored runs were made, or found to be the same.
    edited: for each scheme, whether anything that it reads differs from what it read then.
    homes: as the function of that name gives them.
    """

    def __init__(self, study: Study, path: PathLike) -> None:
        self.path, self.names, self.identity = folder(path), list(study.schemes), _identity(study)
        self.study, self.points, self.homes = study, points(study), homes(study)
        self._digests, self._stored_digests = _digests(study), dict[str, Any]()
        self._instances = list(map(_of_instance, study.scenario)) if isinstance(study.scenario, Sequence) else []
        self.releases, manifest = dict.fromkeys(self.names, release()), self.path / "study.json"
        has_results = (self.path / "chunks").exists() or (self.path / "results.csv").exists()
        if manifest.exists():
            with reading(manifest, 2**26):
                stored = open_envelope(jsonfile.read(manifest), [FOLDER_FORMAT])[1]
            stored.setdefault("variants", {})
            stored.setdefault("stations", [])
            if differing := [name for name in self.identity if stored.get(name) != self.identity[name]]:
                raise self.different(f"its {differing[0]} differs")
            known = list(stored.get("instances") or ())
            if any(old != new for old, new in zip(known, self._instances, strict=False)):
                raise self.different("its list of instances differs")
            self._instances += known[len(self._instances) :]
            self._stored_digests = stored["digests"] if isinstance(stored.get("digests"), dict) else {}
            releases = stored["releases"] if isinstance(stored.get("releases"), dict) else {}
            self.releases = {name: str(releases.get(name, _FIRST_RELEASE)) for name in self.names}
        elif has_results:
            raise InputError(f"{self.path} holds results, but no study.json to say of what; use another folder")
        else:
            self.record(self.names)
        self.edited = np.array([self._stored_digests.get(name, now) != now for name, now in self._digests.items()])

    def can_be_drawn(self, first: int) -> Array:
        """For each run of a chunk. A list of instances may be shorter than it was."""
        scenario = self.study.scenario
        return first + np.arange(SIZE) < (len(scenario) if isinstance(scenario, Sequence) else np.inf)

    def different(self, reason: str) -> InputError:
        return InputError(f"{self.path} holds a different study ({reason}); use another folder")

    def record(self, schemes: list[str]) -> None:
        """That these schemes' runs are from now on this code's."""
        self.releases |= dict.fromkeys(schemes, release())
        self._stored_digests |= {name: self._digests[name] for name in schemes}
        document = envelope(FOLDER_FORMAT) | {"what was run": _for_readers(self.study)} | self.identity
        document |= {"instances": self._instances, "digests": self._stored_digests, "releases": self.releases}
        write_text(self.path / "study.json", jsonfile.dumps(document, indent=1))

    def _file(self, point: int, first: int) -> Path:
        return self.path / "chunks" / str(point) / f"{first}.npz"

    def firsts(self, point: int) -> list[int]:
        """Of the chunks that are stored."""
        return sorted(int(path.stem) for path in self._file(point, 0).parent.glob("*.npz") if path.stem.isdecimal())

    def read(self, point: int, first: int) -> Array:
        """NaN for every run that is not stored."""
        path, shape = self._file(point, first), (len(self.names), SIZE, len(COLUMNS))
        if not path.exists():
            return np.full(shape, np.nan)
        with reading(path, 2**26):
            try:
                document = npzfile.read(path)
                values = open_envelope(document, [CHUNK_FORMAT])[1].get("values")
                if isinstance(values, np.ndarray) and values.ndim == 3 and len(values) == len(self.names):
                    if document.get("version") == 1:
                        values = _from_version_1(values)
                    if document.get("version") in (1, 2):
                        values = _from_version_2(values, _may_black_out(self.study, self.points[point]))
                if not isinstance(values, np.ndarray) or values.shape != shape:
                    raise InputError("its values do not fit the study")
            except InputError as error:
                raise InputError(f"{error}. Delete this file to have its runs done again") from None
        return values

    def gathered(self, point: int, first: int) -> Array:
        """`read`, with each scheme's runs taken from the point at which it is run."""
        values = {home: self.read(home, first) for home in set(self.homes[point].tolist())}
        return np.array([values[home][scheme] for scheme, home in enumerate(self.homes[point].tolist())])

    def _replace(self, point: int, first: int, values: Array) -> None:
        folder((path := self._file(point, first)).parent)
        with writing(path) as file:
            npzfile.write(envelope(CHUNK_FORMAT) | {"release": release(), "values": values}, file)

    def write(self, point: int, chunk: Chunk, values: Array, failures: list[Failure]) -> None:
        """Adds to what is stored by now, which another run may have added to."""
        stored = self.read(point, chunk.first)
        merged, error = np.where(np.isnan(values), stored, values), COLUMNS.index("error")
        for n in np.flatnonzero((stored[..., error] == 1).any(axis=0) & ~(merged[..., error] == 1).any(axis=0)):
            for suffix in (".npz", ".txt"):
                (self.path / "failures" / f"point-{point}-run-{chunk.first + n}{suffix}").unlink(missing_ok=True)
        for run in {failure.run for failure in failures}:
            stem = folder(self.path / "failures") / f"point-{point}-run-{run}"
            save(draw(chunk.scenario, chunk.seed, run), stem.with_suffix(".npz"))
            messages = (f"{failure.scheme}: {failure.message}\n" for failure in failures if failure.run == run)
            write_text(stem.with_suffix(".txt"), "".join(messages))
        self._replace(point, chunk.first, merged)

    def supersede(self, schemes: list[str]) -> Path:
        """Forget these schemes' runs. The folder as it was is kept in the one returned."""
        kept = self.path / "superseded" / re.sub(r"[^\w.+]", "-", "-".join([self.releases[schemes[0]], *schemes]))[:100]
        for source in (self.path / "study.json", self.path / "results.csv", *self.path.glob("chunks/*/*.npz")):
            if source.exists() and not (copy := kept / source.relative_to(self.path)).exists():
                with writing(folder(copy.parent) / copy.name) as file:
                    file.write(source.read_bytes())
        for point in range(len(self.points)):
            for first in self.firsts(point):
                values = self.read(point, first)
                values[np.isin(self.names, schemes)] = np.nan
                self._replace(point, first, values)
        return kept
