"""A study file. It runs no code but what the command line names."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..methods import Variants
from ..problem.errors import InputError, known_fields
from ..problem.system import System
from ..scenario.scenario import Scenario
from ..storage.disk import PathLike, reading
from ..storage.documents import open_envelope
from ..storage.records import checked_fields
from ..storage.store import load
from ..storage.text import decode, require_shallow
from .grid import listed
from .scenarios import Scenarios, from_tables
from .schemes import named_schemes
from .study import Study
from .variants import EVERY, every_variant, read_variants

FORMAT = "ee-cvx-study"


def _allowed(reference: Any, code: Mapping[str, Any]) -> Any:
    """The function that module:function names. Anything else stays as it is."""
    if not isinstance(reference, str) or ":" not in reference:
        return reference
    if reference not in code:
        raise InputError(f"a study file never runs code by itself; allow it on the command line: --use {reference}")
    return code[reference]


def _scenario(fields: dict[str, Any], folder: Path, code: Mapping[str, Any]) -> Scenarios:
    """From a table of fields, module:function, or a list of instance files. It takes its keys out of `fields`."""
    given = _allowed(fields.get("scenario", {}), code)
    if callable(given) or isinstance(given, list):
        if "system" in fields or "stations" in fields:
            raise InputError("instances of your own have their system; to change a field of it, put that under [grid]")
        return given if callable(given) else [load(folder / str(name)) for name in given]
    scenario = {name: _allowed(value, code) for name, value in checked_fields(Scenario, given).items()}
    if "system" in scenario and "system" in fields:
        raise InputError("the system is given twice, as [system] and as [scenario.system]")
    system = checked_fields(System, fields.pop("system", scenario.pop("system", {})))
    return from_tables(scenario, system, fields.pop("stations", None))


def read_study(path: PathLike, given: Variants = (), allowed: Variants = ()) -> Study:
    """From TOML. `format` and `version` may be left out.

    given: the command line's variants. Those that the file refers to, as module:function, apply where it says, and the
        others to every scheme.
    allowed: other functions that it may refer to, as a scheme, the scenario or a path loss.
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
        code = {getattr(function, "__qualname__", ""): function for function in (*given, *allowed)}
        fields["scenario"] = _scenario(fields, file.parent, code)
        schemes = fields.get("schemes", Study.schemes)
        schemes = named_schemes(
            schemes if isinstance(schemes, Mapping) and schemes else listed("schemes", schemes), code
        )
        fields["schemes"] = schemes
        named = read_variants(fields.get("variants", ()), schemes, code)
        lists = named if isinstance(named, dict) else {EVERY: named}
        placed = [getattr(variant, "func", variant) for variant in every_variant(named)]  # less any arguments
        others = tuple(variant for variant in given if not any(variant is other for other in placed))
        fields["variants"] = lists | {EVERY: lists.get(EVERY, ()) + others}
        return Study(**fields)
