"""A Run as a plain table of fields, and back. A file holds its score, but not its variants' code."""

import math
from typing import Any

import numpy as np

from ..problem.errors import InputError, choose, known_fields
from ..proof.audit import Violation
from ..result.run import LEDGER, Books, Packed, Run, Score, Stretch
from ..result.solution import GOALS
from .records import fields_of, read_instance, reporting_damage

_NUMBERS = ("efficiency", "rate", "harvest_energy", "grid_energy", "spilled_energy", "outage")
_SWITCHES = ("met_rate", "used_future")
_FIELDS = ("instance", "policy", *_NUMBERS, *_SWITCHES, "books", "score", "unscored", "added_capacity", "stretches")


def run_fields(run: Run) -> dict[str, Any]:
    fields = {name: fields_of(getattr(run, name)) for name in ("instance", "policy", *_NUMBERS, *_SWITCHES)}
    ledger = np.column_stack([run._books.ledger[name] for name in LEDGER.names or ()])
    fields["books"] = run._books._asdict() | {"ledger": ledger}
    fields |= {"unscored": run._score} if isinstance(run._score, str) else {"score": run._score._asdict()}
    if run._added_capacity is not None:
        fields["added_capacity"] = run._added_capacity
    if run._stretches:
        fields["stretches"] = dict(zip(Stretch._fields, map(np.array, zip(*run._stretches, strict=True)), strict=True))
    return fields


def _arrays(what: str, table: object, shapes: dict[str, tuple[int, ...]]) -> list[Any]:
    fields = known_fields(what, table, shapes)
    arrays = [np.array(fields[name], float, order="C").reshape(shape) for name, shape in shapes.items()]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError(f"the run's {what} must hold finite numbers")
    return arrays


def _books(table: object, shape: tuple[int, ...]) -> Books:
    shapes = {name: array.shape for name, array in Books.empty(shape)._asdict().items()}
    ledger, *others = _arrays("books", table, shapes | {"ledger": (shape[0], len(LEDGER.names or ()))})
    return Books(np.ascontiguousarray(ledger).view(LEDGER)[:, 0], *others)


def _stretches(table: Any, shape: tuple[int, ...]) -> tuple[Stretch, ...]:
    count = np.size(table["epoch"])
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Stretch._fields, (count,))
    shapes |= {"share": (count, *shape[1:]), "power": (count, *shape[1:]), "chosen": (count, 3)}
    epochs, *others = _arrays("stretches", table, shapes)
    if not np.array_equal(np.unique(epochs), np.arange(shape[0])):
        raise InputError("the run's stretches must fill its epochs")
    return tuple(map(Stretch._make, zip(epochs.astype(int).tolist(), *others, strict=True)))


def _score(table: object) -> Score:
    """JSON has null for NaN."""
    fields = known_fields("score", table, Score._fields)
    numbers = [math.nan if fields[name] is None else float(fields[name]) for name in Score._fields[:3]]
    violations = tuple(Violation(**row) for row in fields["violations"])
    goal, additions = choose("goal", fields["goal"], GOALS), tuple(map(str, fields["additions"]))
    return Score(numbers[0], numbers[1], numbers[2], violations, goal, additions)


def read_run(table: dict[str, Any]) -> Run:
    fields = known_fields("run", table, _FIELDS)
    with reporting_damage("run"):
        instance = read_instance(fields["instance"])
        books = _books(fields["books"], instance.cnr.shape)
        plain: dict[str, Any] = {name: float(fields[name]) for name in _NUMBERS}
        plain |= {name: bool(fields[name]) for name in _SWITCHES}
        return Run(
            instance=instance,
            policy=str(fields["policy"]),
            user_rates=books.user_bits.sum(axis=0) / instance.horizon,
            **plain,
            _books=books,
            _score=str(fields["unscored"]) if "unscored" in fields else _score(fields["score"]),
            _added_capacity=float(fields["added_capacity"]) if "added_capacity" in fields else None,
            _variants=Packed(None) if "stretches" in fields else (),
            _stretches=_stretches(fields["stretches"], instance.cnr.shape) if "stretches" in fields else (),
        )
