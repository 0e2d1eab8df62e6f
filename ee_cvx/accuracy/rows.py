"""A benchmark's folder: each row as it finishes, and the instances on which something failed."""

import hashlib
import math
import re
from pathlib import Path
from typing import Any

from ..release import release
from ..storage import jsonfile
from ..storage.disk import folder, reading, write_text, writing
from ..storage.documents import envelope, open_envelope
from ..storage.store import save
from ..studies.identity import fingerprint
from .scoring import BLANK
from .suites import Case

FORMAT = "ee-cvx-benchmark-row"


def digest(case: Case) -> str:
    instance = case.instance
    found = hashlib.sha256(jsonfile.dumps([instance.system, instance.cnr.shape]).encode())
    for array in (instance.durations, instance.arrivals, instance.cnr):
        found.update(array.tobytes())
    for variant in case.variants:
        found.update(fingerprint(variant).encode())
    return found.hexdigest()


def row_path(where: Path, *identity: Any) -> Path:
    return folder(where / "rows") / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}.json"


def read_row(path: Path) -> dict[str, Any]:
    """With the `release` that wrote it. Version 1 had no variants, so its objective is its efficiency."""
    with reading(path, 2**20):
        stored = open_envelope(jsonfile.read(path), [FORMAT])[1]
    stored = {"objective": stored.get("efficiency"), "release": "0.1.0"} | stored
    return BLANK | {name: math.nan if value is None else value for name, value in stored.items()}


def write_row(row: dict[str, Any], path: Path, case: Case) -> None:
    stem = re.sub(r"[^A-Za-z0-9]+", "-", row["instance"])[-60:]
    if (
        not row["solved"]
        and not (replay := path.parent.parent / "failures" / f"{stem}-{digest(case)[:6]}.npz").exists()
    ):
        save(case.instance, folder(replay.parent) / replay.name)
    write_text(path, jsonfile.dumps(envelope(FORMAT) | row | {"release": release()}))


def supersede(path: Path) -> None:
    """Move a row out of the way; it is kept."""
    text = path.read_bytes()
    with writing(
        folder(path.parent.parent / "superseded") / f"{path.stem}-{hashlib.sha256(text).hexdigest()[:6]}.json"
    ) as copy:
        copy.write(text)
    path.unlink(missing_ok=True)
