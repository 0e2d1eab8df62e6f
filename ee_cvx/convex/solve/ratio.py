"""The optimum of a model's objective: Dinkelbach's loop, with the safeguards that a user's ratio needs."""

from collections.abc import Sequence

from ...dinkelbach import Progress, maximise_ratio
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...result.solution import Iteration
from .column_generation import master
from .optimiser import IllPosed, NoAnswer, Optimiser
from .program import PrimalDual

CONVERGED = 2e-8  # of Dinkelbach's loop
NOISE = 1e-8  # of a row's size
_OVERSHOOT = 1e-6  # of q: a last ratio that is further below it is more than the error of one solve
_MOST_ITERATIONS = 100
_MOST_GUESSES = 8  # at a first q
_UNATTAINED = "the denominator can reach zero, so the optimum of the ratio is unbounded or not attained"


def optimum(
    optimiser: Optimiser, start: float, progress: Progress | None = None
) -> tuple[PrimalDual, Sequence[Iteration]]:
    """From q = `start`. With column generation, q moves after every master problem."""
    if not optimiser.model.is_ratio:
        point = optimiser.maximum()
        history = [Iteration(0.0, point.numerator, 1.0)]
        if progress is not None:
            progress(history[0])
        return point, history

    start, first_answer = _first_q(optimiser, start)
    unused = [first_answer]
    rough = 50 * optimiser.method.handover  # Newton steps move q the rest of the way
    tolerance = max(CONVERGED if optimiser.master is None else master.CONVERGED, rough)  # no less than its gap

    def inner(q: float) -> tuple[float, float, PrimalDual]:
        q, is_first = _within_range(optimiser, q), bool(unused)
        point, converged = unused.pop() if is_first else optimiser.step(q)
        # The loop ends when the ratio stays at q. That must not happen before column generation has converged.
        while _would_end_loop(_ratio(optimiser, point), q, is_first, tolerance) and not converged:
            point, converged = optimiser.step(q)
        if q > 0 and -NOISE * optimiser.objective_sizes[NUMERATOR] <= point.numerator < 0:
            return 0.0, point.denominator, point  # an idle answer: its noise must not make q negative
        return point.numerator, point.denominator, point

    point, history = maximise_ratio(inner, tolerance, start, _MOST_ITERATIONS, progress)
    last = history[-1]
    # A master problem still has the last point among its columns, so there even a small fall shows a poor solve.
    overshoot = max(_OVERSHOOT if optimiser.master is None else CONVERGED, rough)
    if last.efficiency < last.q - overshoot * abs(last.q):
        # An earlier ratio was too high: from a poor solve. Go on from this one.
        point, more = maximise_ratio(inner, tolerance, last.efficiency, _MOST_ITERATIONS, progress)
        history += more
    return point, history


def _would_end_loop(ratio: float, q: float, is_first: bool, tolerance: float) -> bool:
    """The first q is a guess, which may be too high. From then on the ratios rise."""
    rise = abs(ratio - q) if is_first else ratio - q
    return rise <= tolerance * max(abs(q), abs(ratio))


def _has_denominator(optimiser: Optimiser, point: PrimalDual) -> bool:
    return point.denominator > NOISE * optimiser.objective_sizes[DENOMINATOR]


def _ratio(optimiser: Optimiser, point: PrimalDual) -> float:
    if _has_denominator(optimiser, point):
        return point.numerator / point.denominator
    if optimiser.model.is_bounded:
        raise optimiser.no_answer("its point has no energy")
    raise IllPosed(_UNATTAINED)


def _within_range(optimiser: Optimiser, q: float) -> float:
    """Only a q of one sign keeps the problem convex, unless the denominator is affine."""
    low, high = optimiser.model.q_range
    return min(max(q, low), high)


def _q_may_have_the_sign_of(value: float, optimiser: Optimiser) -> bool:
    return _within_range(optimiser, value) != 0


def _first_q(optimiser: Optimiser, q: float) -> tuple[float, tuple[PrimalDual, bool]]:
    """A q at which the answer has a ratio to go on from, and that answer.

    If q is too low, the problem can be unbounded. If it is too high, the answer can be idle, with no denominator.
    """
    model, rows = optimiser.model, optimiser.objective_sizes
    unit, noise = rows[NUMERATOR] / rows[DENOMINATOR], NOISE * rows[NUMERATOR]
    reason: NoAnswer | None = None
    for _ in range(_MOST_GUESSES):
        q = _within_range(optimiser, q)
        try:
            point, converged = optimiser.step(q)
        except IllPosed as error:
            reason = error
            q = q / 10 if q < 0 else max(10 * q, unit)
            continue
        if not _has_denominator(optimiser, point):
            if point.numerator > noise or model.is_bounded:
                return q, (point, converged)
            reason = IllPosed(_UNATTAINED)
            q = q / 10 if q > 0 else min(10 * q, -unit)
        elif abs(point.numerator) <= noise or _q_may_have_the_sign_of(point.numerator, optimiser):
            return q, (point, converged)
        elif q == 0 and converged and not model.is_bounded:
            sign = "negative" if model.sign * point.numerator < 0 else "positive"
            raise IllPosed(f"the numerator is {sign} at its best, and such a ratio needs an affine denominator")
        else:
            q = 0.0
    raise reason or optimiser.no_answer("no q gives a ratio")
