"""A study's variants: which scheme has which, and their arguments on the grid."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..convex.catalogue import ARGUMENTS, PARAMETERS, Ready, make_ready, read_argument
from ..methods import Variants
from ..problem.errors import InputError, brief, choose, known_fields
from .keywords import at_point, bound, checked_keyword

EVERY = "*"
RULES = {parameter: ARGUMENTS[name][key] for parameter, (name, key) in PARAMETERS.items()}
Listed = tuple[Any, ...]  # of functions; a Ready one may still lack the arguments that lie on the grid


def _referred_to(reference: str, given: Any, code: Mapping[str, Any]) -> Any:
    """The function that module:function names, with the keyword arguments `given`."""
    if reference not in code:
        raise InputError(f"a study file never runs code by itself; name it on the command line: --variant {reference}")
    if not isinstance(given, Mapping):
        raise InputError(f"variant {reference} takes a table of keyword arguments, got {brief(given)}")
    variant = code[reference]
    return bound(variant, {checked_keyword(variant, reference, key): value for key, value in given.items()})


def _ready(name: str, given: Any) -> Ready:
    """From a table of arguments, the first argument alone, or true if it takes none."""
    if not isinstance(given, Mapping):
        takes_value = name in PARAMETERS
        if not takes_value and given is not True:
            raise InputError(f"variant {name} takes no value; give its name alone, got {brief(given)}")
        given = {PARAMETERS[name][1]: given} if takes_value else {}
    arguments = known_fields(name, dict(given), ARGUMENTS[name])
    return Ready(name, {key: read_argument(name, key, value) for key, value in arguments.items()})


def _entries(entry: Any, code: Mapping[str, Any]) -> Iterable[Any]:
    """A function; a ready variant's name, or module:function; or a table from such names to their arguments."""
    if callable(entry):
        yield entry
    elif isinstance(entry, str) and ":" in entry:
        yield _referred_to(entry, {}, code)
    elif isinstance(entry, str):
        yield Ready(choose("variant", entry, ARGUMENTS), {})
    elif isinstance(entry, Mapping):
        ready = {name: given for name, given in entry.items() if ":" not in str(name)}
        yield from (_ready(name, given) for name, given in known_fields("variant", ready, ARGUMENTS).items())
        yield from (_referred_to(name, given, code) for name, given in entry.items() if name not in ready)
    else:
        raise InputError(f"a variant must be a function, a name or a table of arguments, got {brief(entry)}")


def _listed(given: Any, code: Mapping[str, Any]) -> Listed:
    entries = given if isinstance(given, list | tuple) else [given]
    return tuple(variant for entry in entries for variant in _entries(entry, code))


def read_variants(given: Any, schemes: Iterable[str], code: Mapping[str, Any]) -> Listed | dict[str, Listed]:
    """A list is for every scheme. A table has a list for each scheme that it names, and under "*" one for all.

    code: the functions that text may refer to.
    """
    if not isinstance(given, Mapping):
        return _listed(given, code)
    names = [*schemes]
    if given and all((key in ARGUMENTS or key in code) and key not in names for key in given):
        return _listed(given, code)
    keys = {key: key if key in (*names, EVERY) else choose("scheme in variants", key, [*names, EVERY]) for key in given}
    return {keys[key]: _listed(entries, code) for key, entries in given.items()}


def every_variant(variants: Listed | dict[str, Listed]) -> list[Any]:
    """Those of all schemes together."""
    lists = variants.values() if isinstance(variants, dict) else [variants]
    return [variant for entries in lists for variant in entries]


def read_column(parameter: str, values: list[Any]) -> list[Any]:
    """One value in place of a list stays one value, so that it can be an axis of a figure."""
    column = [read_argument(*PARAMETERS[parameter], value) for value in values]
    return [value[0] for value in column] if RULES[parameter].per_user and all(map(np.isscalar, values)) else column


def variants_at(variants: Listed | dict[str, Listed], scheme: str, point: Mapping[str, Any]) -> Variants:
    """A ready variant that is on the grid, and that no scheme lists, is for all."""
    lists = variants if isinstance(variants, dict) else {EVERY: variants}
    swept: dict[str, dict[str, Any]] = {}
    for parameter in (parameter for parameter in point if parameter in PARAMETERS):
        swept.setdefault(PARAMETERS[parameter][0], {})[PARAMETERS[parameter][1]] = point[parameter]
    listed = {variant.name for variant in every_variant(variants) if isinstance(variant, Ready)}
    chosen = [*lists.get(EVERY, ()), *lists.get(scheme, ()), *(Ready(name, {}) for name in swept if name not in listed)]
    return tuple(
        make_ready(v.name, v.arguments | swept.get(v.name, {})) if isinstance(v, Ready) else at_point(v, point)
        for v in chosen
    )
