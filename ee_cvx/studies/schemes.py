"""A study's schemes: what each is, and its keywords on the grid."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..convex.catalogue import Ready
from ..methods import Variants
from ..online.simulate import POLICIES, WITH_SETTINGS
from ..problem.errors import InputError, brief, choose
from ..problem.fields import Rule, count, positive
from .keywords import bound, checked_keyword

_OF_THE_PAPER = ("iterations", "mean_epoch")


@dataclasses.dataclass(frozen=True)
class Offline:
    """A scheme that sees the whole instance, and is scored by the verifier.

    heuristic: a function from an Instance to an Allocation, or to None if it finds none, as in `benchmark`. If it has a
        parameter `variants`, it is given the scheme's.
    """

    heuristic: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.heuristic):
            raise InputError(f"heuristic must be a function of an instance, got {brief(self.heuristic)}")


class Scheme(NamedTuple):
    """At one point of the grid."""

    policy: Any  # "offline", an Offline, a policy's name, or a function
    variants: Variants
    time_limit: float | None = None
    options: Mapping[str, Any] = {}  # of policy "paper"

    @property
    def is_ours(self) -> bool:
        """Whether it runs no code of the user's."""
        return isinstance(self.policy, str) and all(isinstance(variant, Ready) for variant in self.variants)


def is_online(policy: Any) -> bool:
    return policy != "offline" and not isinstance(policy, Offline)


def _scheme(given: Any, code: Mapping[str, Any]) -> Any:
    """code: the functions that text may refer to."""
    if callable(given) or isinstance(given, Offline):
        return given
    if isinstance(given, Mapping) and list(given) == ["offline"]:
        return Offline(_scheme(given["offline"], code))
    if isinstance(given, str) and given in code:
        return code[given]
    name, colon, cap = given.partition(":") if isinstance(given, str) else (given, "", "")
    if colon and cap.isidentifier():
        raise InputError(
            f"unknown scheme {given!r}: a study file never runs code by itself; allow it with --use {given}"
        )
    name = choose("scheme", name, ("offline", *POLICIES))
    if colon and name != "paper":
        raise InputError(f'only "paper" takes an iteration cap, as in "paper:5"; got {given!r}')
    return f"paper:{Rule('', positive=True, whole=True).read('the iteration cap', cap)}" if colon else name


def _name_of(scheme: Any) -> str:
    scheme = scheme.heuristic if isinstance(scheme, Offline) else scheme
    return scheme if isinstance(scheme, str) else getattr(scheme, "__name__", type(scheme).__name__)


def named_schemes(given: Mapping[Any, Any] | list[Any], code: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {str(name): _scheme(scheme, code) for name, scheme in given.items()}
    named = {_name_of(scheme): scheme for scheme in (_scheme(entry, code) for entry in given)}
    if len(named) < len(given):
        raise InputError(f"two schemes have the same name in {brief(given)}; name them with a dict")
    return named


def _settings_of(kind: type) -> list[str]:
    """The names that a class is made with."""
    try:
        return [
            p.name
            for p in inspect.signature(kind).parameters.values()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
    except (TypeError, ValueError):
        return []


def scheme_keyword(name: str, policy: Any, keyword: str) -> str:
    """The setting of the scheme, or the argument of its function, that `keyword` spells."""
    policy = policy.heuristic if isinstance(policy, Offline) else policy
    if isinstance(policy, str):
        allowed = _settings_of(WITH_SETTINGS[policy]) if policy in WITH_SETTINGS else []
        if not (allowed := list(_OF_THE_PAPER) if policy.startswith("paper") else allowed):
            raise InputError(f"scheme {name!r} has no settings, got {brief(keyword)}")
        return choose(f"setting of {name}", keyword, allowed)
    settings = _settings(policy)
    if inspect.isclass(policy) and not settings:
        raise InputError(f"the class of scheme {name!r} takes no arguments, got {brief(keyword)}; give an object of it")
    if inspect.isclass(policy) or keyword in settings or (settings and len(inspect.signature(policy).parameters) == 1):
        return choose(f"setting of {name}", keyword, settings)
    return checked_keyword(policy, name, keyword)


def _settings(policy: Any) -> list[str]:
    """Those of a class, or of an object of one. A function has none."""
    if inspect.isroutine(policy) or hasattr(policy, "func"):
        return []
    if inspect.isclass(policy):
        return _settings_of(policy)
    attributes = [name for name in getattr(policy, "__dict__", ()) if name[0] != "_"]
    return list(dict.fromkeys([*_settings_of(type(policy)), *attributes]))


def _with_keywords(policy: Any, keywords: dict[str, Any]) -> Any:
    """An object is made anew, from the attributes that have the names of its class's arguments."""
    if isinstance(policy, Offline):
        return Offline(_with_keywords(policy.heuristic, keywords))
    if inspect.isclass(policy):
        return policy(**keywords)
    arguments = [name for name in _settings(policy) if name in _settings_of(type(policy))]
    if keywords.keys() & arguments:
        held = {name.removeprefix("_"): value for name, value in getattr(policy, "__dict__", {}).items()}
        if lost := [name for name in arguments if name not in held | keywords]:
            raise InputError(
                f"{type(policy).__name__} does not keep its argument {lost[0]!r} under that name, so it cannot be made "
                "anew with other settings; give the class itself as the scheme"
            )
        policy = type(policy)(**{name: (held | keywords)[name] for name in arguments})
    if attributes := keywords.keys() & set(_settings(policy)) - set(arguments):
        vars(policy := copy.copy(policy)).update({name: keywords[name] for name in attributes})
    return bound(policy, {name: value for name, value in keywords.items() if name not in _settings(policy)})


def scheme_with(policy: Any, keywords: dict[str, Any], variants: Variants, time_limit: float | None) -> Scheme:
    """keywords: its own, at this point of the grid."""
    if not isinstance(policy, str):
        return Scheme(_with_keywords(policy, keywords), variants, time_limit)
    if policy.startswith("paper"):
        cap = policy.partition(":")[2]
        options: dict[str, Any] = {"iterations": int(cap)} if cap else {}
        if "iterations" in keywords:
            options["iterations"] = count("iterations", keywords["iterations"])
        if "mean_epoch" in keywords:
            options["mean_epoch"] = positive("mean_epoch", keywords["mean_epoch"], "s")
        return Scheme("paper", variants, time_limit, options)
    return Scheme(WITH_SETTINGS[policy](**keywords) if keywords else policy, variants, time_limit)
