"""Dinkelbach's method: the one outer loop of every solver.

The best ratio q* of bits to energy is the root of F(q) = max(bits - q * energy). F is convex and falls, and
setting q to the last ratio is Newton's method on it, so the ratios rise to q* from any start.
"""

from collections.abc import Callable
from typing import TypeVar

from .problem.solution import Iteration

Answer = TypeVar("Answer")
Progress = Callable[[Iteration], None]


def maximise_ratio(
    inner: Callable[[float], tuple[float, float, Answer]],
    tolerance: float,
    start: float = 0.0,
    max_iterations: int = 100,
    progress: Progress | None = None,
) -> tuple[Answer, list[Iteration]]:
    """The last answer of `inner(q) -> (bits, energy, answer)`, and the history.

    Stops when the ratio is within `tolerance` of q, relative, or has stopped rising, which happens only when
    the inner solver has reached its own accuracy.
    """
    history: list[Iteration] = []
    q = start
    while True:
        bits, energy, answer = inner(q)
        history.append(Iteration(q, bits, energy))
        if progress is not None:
            progress(history[-1])
        ratio = bits / energy
        rise = ratio - q if len(history) > 1 else abs(ratio - q)
        if not rise > tolerance * abs(ratio) or len(history) >= max_iterations:
            return answer, history
        q = ratio
