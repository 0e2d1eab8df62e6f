"""What the user's own offline solver hands in, to a benchmark or to a study."""

import collections
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ..problem.allocation import Allocation
from ..problem.errors import InputError, brief
from ..result.solution import Solution


class Claim(NamedTuple):
    """An allocation, or one for each station, and the solver's own word for it."""

    allocation: Any
    status: str
    iterations: int | None = None
    seconds: float = 0.0  # inside a cone solver


def takes_variants(function: Callable[..., Any]) -> bool:
    """Whether it has a parameter of that name."""
    try:
        return "variants" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def as_claim(answer: object) -> Claim:
    if isinstance(answer, Claim):
        return answer
    if isinstance(answer, Solution):
        return Claim(answer.allocation, answer.status, len(answer.history) or None)
    if answer is None or isinstance(answer, Allocation | Mapping):
        return Claim(answer, "infeasible" if answer is None else "no claim")
    if isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[0], Allocation | None):
        return Claim(answer[0], str(answer[1]))
    raise InputError(f"a solver must return an Allocation, (Allocation, status) or None, got {brief(answer)}")


def iterates(answer: Iterator[Any]) -> Iterator[Claim]:
    """What a solver yields; and then what it returns, unless that is None."""
    while True:
        try:
            item = next(answer)
        except StopIteration as end:
            yield from () if end.value is None else [as_claim(end.value)]
            return
        yield as_claim(item)


def final_answer(answer: object) -> Any:
    """The allocation that a solver returns or yields last; None if it has none."""
    claims = collections.deque(iterates(answer) if isinstance(answer, Iterator) else [as_claim(answer)], maxlen=1)
    return claims[0].allocation if claims else None
