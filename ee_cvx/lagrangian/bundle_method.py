"""The search for several rate floors' multipliers at once, by a proximal bundle method.

The dual function of the multipliers m >= 0 is

    g(m) = the most, over all schedules, of objective + m @ excess,    where excess = sent - floors.

By weak duality, every g(m) is an upper bound on the objective of any schedule that meets the floors. g is convex, and
the excess of a maximiser is a subgradient. So each trial gives a cut: a plane objective + m @ excess that touches g
from below. The cuts so far are the bundle, and their maximum is a model of g.

The next trial minimises that model plus a quadratic around the best trial, whose curvature is learnt as in BFGS. Far
from the optimum the kinks of g are too fine to matter, and this is a quasi-Newton method; near it, the cuts take over.

The minimum sits on a kink, where users tie for subcarriers, so no single trial meets the floors exactly. But once the
model is nowhere more than a small gap below the best value of g, then by Farkas' lemma some mix of the trials meets
every floor, with an objective within that gap of the best value. That mix is the answer.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..problem.arrays import Array
from ..problem.deadline import Deadline
from .least_squares import nonnegative_fit

Answer = TypeVar("Answer")
_MET = 1e-11  # the relative shortfall at which a floor counts as met
_FARTHEST = 30.0  # times its own size: the most that a multiplier rises in one step
_FLATTER, _STEEPER = 0.2, 10.0  # the most that one step changes the curvature along it
_NARROWEST = 1e-6  # the quadratic's shortest axis over its longest. Kinks would drive it to rounding
_DECREASE_GROWTH = 30.0  # a step may predict this many times the decrease that the last one predicted


class Cut(NamedTuple, Generic[Answer]):
    """One trial: the inner problem's optimum with `multipliers @ excess` added to its objective."""

    multipliers: Array
    objective: float  # without that term
    excess: Array  # over each floor: a subgradient of the dual function
    floors: Array  # in the unit of the excess
    objective_scale: float  # the size of the objective's terms, to which gaps are relative
    answer: Answer

    @property
    def dual_value(self) -> float:
        """g(multipliers) = objective + multipliers @ excess."""
        return self.objective + float(self.multipliers @ self.excess)


def minimise_dual(
    solve: Callable[[Array], Cut[Answer]],
    first: Cut[Answer],
    scale: Array,
    tolerance: float,
    nonnegative: bool,
    deadline: Deadline,
) -> tuple[list[tuple[float, Cut[Answer]]], Cut[Answer]]:
    """A mix that meets the floors, as (fraction, cut) pairs; and the cut of least dual value, which bounds it.

    solve: gives the cut at given multipliers.
    first: the cut to start from.
    scale: the typical size of each multiplier.
    tolerance: the relative duality gap at which to stop.
    nonnegative: whether no schedule's objective is negative. A negative dual value then proves the floors infeasible.
    deadline: at which to settle for the best mix of the trials so far.

    The mix is empty if none is found.
    """
    cuts, best = [first], first
    bundle = np.append(first.objective, first.excess)[None]  # a row a cut: its objective, then its excess
    sent = (first.excess + first.floors).sum()
    first_axes = np.diag(np.sqrt(scale / sent.clip(min=first.floors.sum())))
    axes, most_decrease = first_axes, first.objective_scale  # see `_proximal_step`
    most_trials = 200 + 100 * len(scale)
    restart_period = 40 + 20 * len(scale)

    fractions = None
    for count in range(1, most_trials):
        if deadline.has_passed:
            break
        if count % restart_period == 0:  # the steps have become too short: forget the curvature
            axes, most_decrease = first_axes, best.objective_scale
        gap = tolerance * best.objective_scale
        nothing_is_sent = not gap > 0
        if nothing_is_sent or (nonnegative and best.dual_value < 0):
            return [], best

        step, decrease = _proximal_step(bundle, best, axes, gap, max(most_decrease, 2 * gap))
        if decrease < 1.5 * gap:  # the model promises little more, so a mix may exist
            fractions = _feasible_mix(bundle, best, 2 * gap)
            if fractions is not None:
                break
        if step is None:  # the model still falls somewhere, but too far off for this curvature
            if axes is first_axes:
                break
            axes, most_decrease = first_axes, best.objective_scale
            continue

        largest_rise = np.max(step / (best.multipliers + scale), initial=1.0)
        step *= min(1.0, _FARTHEST / largest_rise)
        cut = solve(best.multipliers + step)
        cuts.append(cut)
        bundle = np.vstack((bundle, np.append(cut.objective, cut.excess)))
        most_decrease = _DECREASE_GROWTH * decrease
        axes = _bfgs_update(axes, step, cut.excess - best.excess)
        if cut.dual_value < best.dual_value:  # a serious step; otherwise a null step, which only adds its cut
            best = cut

    while fractions is None and tolerance < 1:  # the search has stalled: settle for the closest mix that there is
        tolerance *= 4
        fractions = _feasible_mix(bundle, best, tolerance * best.objective_scale)
    if fractions is None:
        return [], best
    return [(fraction, cut) for fraction, cut in zip(fractions, cuts, strict=True) if fraction > 0], best


def _proximal_step(
    bundle: Array, best: Cut, axes: Array, gap: float, most_decrease: float
) -> tuple[Array | None, float]:
    """The step from the best multipliers, and the decrease of g that the model predicts. (None, 0) if there is none.

    The curvature H is held as `axes`, with inverse(H) = axes @ axes.T. For the step d and the model's change r,

        minimise    r + d @ H @ d / 2 + r^2 / (2 * most_decrease)
        subject to  r >= excess[i] @ d - error[i]    for every cut i,
                    best multipliers + d >= 0,
                    r <= -gap.

    error[i] is the linearisation error: how far cut i lies below g at the best multipliers. The term in r^2 keeps the
    decrease within about `most_decrease`, and makes the objective a squared norm. For with

        r = most_decrease * (u[0] - 1)    and    d = sqrt(most_decrease) * axes @ u[1:],

    we seek the shortest u with rows @ u >= limits. Lawson and Hanson reduce that to non-negative least squares.
    """
    cuts, unknowns = bundle.shape
    objectives, excesses = bundle[:, 0], bundle[:, 1:]
    errors = np.maximum((best.objective - objectives) + (best.excess - excesses) @ best.multipliers, 0.0)
    scaled_axes = axes * most_decrease**0.5

    rows = np.zeros((cuts + unknowns, unknowns))  # the three kinds of constraint, in the order above
    rows[:cuts, 0] = most_decrease
    rows[:cuts, 1:] = -excesses @ scaled_axes
    rows[cuts:-1, 1:] = scaled_axes
    rows[-1, 0] = -most_decrease
    limits = np.concatenate((most_decrease - errors, -best.multipliers, [gap - most_decrease]))

    _, residual = _fit_last_unit_vector(np.vstack((rows.T, limits)))
    if not residual[-1] < -1e-13:  # a residual of zero is a Farkas certificate that no u meets the constraints
        return None, 0.0
    u = -residual[:-1] / residual[-1]
    step = np.maximum(scaled_axes @ u[1:], -best.multipliers)
    return step, most_decrease * (1 - u[0])


def _feasible_mix(bundle: Array, best: Cut, gap: float) -> Array | None:
    """Fractions f >= 0 of the cuts that meet the conditions below, or None if there are none.

        f @ objectives >= best dual value - gap,    f @ excesses >= 0,    sum(f) = 1.

    Each inequality is scaled to order one and given a slack variable, which leaves non-negative least squares.
    """
    cuts, inequalities = bundle.shape
    objectives, excesses = bundle[:, 0], bundle[:, 1:]
    matrix = np.zeros((inequalities + 1, cuts + inequalities))  # a column a fraction, then a column a slack
    matrix[0, :cuts] = (objectives - (best.dual_value - gap)) / best.objective_scale
    matrix[1:-1, :cuts] = (excesses / best.floors).T
    matrix[-1, :cuts] = 1
    matrix[:-1, cuts:] = -np.eye(inequalities)
    solution, residual = _fit_last_unit_vector(matrix)
    if np.abs(residual).max() <= _MET:
        return solution[:cuts] / solution[:cuts].sum()
    return None


def _fit_last_unit_vector(matrix: Array) -> tuple[Array, Array]:
    """The x >= 0 that minimises |matrix @ x - (0, ..., 0, 1)|, and that residual."""
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    column_norms = np.maximum(np.sqrt((matrix * matrix).sum(axis=0)), 1e-300)
    table = np.empty((len(matrix), len(column_norms) + 1))
    table[:, :-1], table[:, -1] = matrix / column_norms, target
    solution = nonnegative_fit(table) / column_norms
    return solution, matrix @ solution - target


def _bfgs_update(axes: Array, step: Array, subgradient_change: Array) -> Array:
    """The axes after a damped BFGS update of inverse(H) = axes @ axes.T.

    In the coordinates of the axes H is the identity. With s the step there, and y the change in the subgradient,

        new axes = axes + outer(step, s / sqrt((s @ s) (s @ y)) - y / (s @ y)).

    First y is adjusted, so that the curvature seen, s @ y, is not too far from the one expected, s @ s.
    """
    s = np.linalg.solve(axes, step)
    y = axes.T @ subgradient_change
    expected, seen = s @ s, s @ y
    if not expected > 0:
        return axes
    if seen < _FLATTER * expected:  # Powell's damping
        fraction = (1 - _FLATTER) * expected / (expected - seen)
        y = fraction * y + (1 - fraction) * s
    elif seen > _STEEPER * expected:
        y = y * (_STEEPER * expected / seen)
    seen = s @ y
    updated = axes + np.outer(step, s / np.sqrt(expected * seen) - y / seen)
    directions, lengths, _ = np.linalg.svd(updated)
    return directions * np.maximum(lengths, _NARROWEST * lengths[0])
