"""Dinkelbach's method: the one outer loop of every solver.

The best ratio q* of bits to energy is the root of F(q) = max(bits - q * energy). F is convex and falls, and
setting q to the last ratio is Newton's method on it, so the ratios rise to q* from any start.

The online fast path compiles this same function, so it must stay within the Python that numba knows.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from .result.solution import Iteration

Answer = TypeVar("Answer")
Progress = Callable[[Iteration], None]


def maximise_ratio(
    inner: Callable[..., tuple[float, float, Answer]],
    tolerance: float,
    start: float = 0.0,
    max_iterations: int = 100,
    progress: Progress | None = None,
    arguments: tuple[Any, ...] = (),
) -> tuple[Answer, list[Iteration]]:
    """The last answer of `inner(q, *arguments) -> (bits, energy, answer)`, and the history.

    Stops when the ratio is within `tolerance` of q, relative, or has stopped rising, which happens only when
    the inner solver has reached its own accuracy.
    """
    history = []
    q = start
    while True:
        bits, energy, answer = inner(q, *arguments)
        history.append(Iteration(q, bits, energy))
        if progress is not None:
            progress(history[-1])
        ratio = bits / energy if energy else q  # with no circuit power, an idle answer has no ratio to go on from
        rise = ratio - q if len(history) > 1 else abs(ratio - q)
        if not rise > tolerance * abs(ratio) or len(history) >= max_iterations:
            return answer, history
        q = ratio
