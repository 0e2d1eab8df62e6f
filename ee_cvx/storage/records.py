"""Dataclasses as plain tables of fields, and instances and allocations read back from them."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from ..problem.allocation import Allocation
from ..problem.errors import InputError, known_fields
from ..problem.instance import Instance
from ..problem.statistics import Statistics
from ..problem.system import System


def fields_of(value: Any) -> Any:
    """A dataclass as nested tables, without its absent fields. Arrays stay arrays."""
    if not dataclasses.is_dataclass(value):
        return value
    if isinstance(value, System):  # strict JSON has no number for a limit that is infinite
        return {name: "inf" if item == math.inf else item for name, item in vars(value).items() if item is not None}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for key in fields.keys() & {"duals", "added"}:  # a list, as users' names need not be fit to be keys in every file
        fields[key] = [{"name": name, "value": dual} for name, dual in fields[key].items()]
    return {name: fields_of(item) for name, item in fields.items() if item is not None}


def checked_fields(kind: Any, table: object) -> dict[str, Any]:
    """The fields of dataclass `kind` in a table: none unknown, and none missing that has no default."""
    what, declared = kind.__name__.lower(), dataclasses.fields(kind)
    fields = known_fields(what, table, [field.name for field in declared])
    for field in declared:
        if field.name not in fields and field.default is field.default_factory:
            raise InputError(f"{what} field {field.name!r} is missing")
    return fields


def read_instance(table: object) -> Instance:
    fields = checked_fields(Instance, table)
    fields["system"] = System(**checked_fields(System, fields.get("system", {})))
    if fields.get("statistics") is not None:
        fields["statistics"] = Statistics(**checked_fields(Statistics, fields["statistics"]))
    return Instance(**fields)


def read_allocation(table: object) -> Allocation:
    return Allocation(**checked_fields(Allocation, table))


@contextlib.contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, OverflowError) as error:
        raise InputError(f"the {what}'s record is damaged ({error})") from None
