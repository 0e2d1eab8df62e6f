"""Anyone's allocation on a variant: the best values of the variant's own variables for it, and where it loses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ...problem.allocation import Allocation
from ...problem.arrays import Array
from ...proof.conic import Form, link_prices
from ...result.kkt import FailedCondition, dearest, radio_losses
from ..additions.evaluate import Findings, examine
from ..compile.compiler import Statement
from ..compile.scaling import Sizes, at_answer, rows_at
from ..judge import TOLERANCE, Proof
from ..links import spread
from .optimiser import NoAnswer, Search
from .phase_one import common_slack, with_slack
from .solvers import DEFAULT, SETTINGS

_ENERGY_LIMITS = ("C1", "C2", "C4", "C1 at the start", "C2 at the end")
_CONDITIONS = {
    "C9": "source",
    "spill": "C2",
    "no spill": "C2",
    "C2 at the end": "C2",
    "C1 at the start": "C1",
    "chord": "C2",
}
_ROOM = 1e-10  # of a row's size, so that a limit that is only just met leaves the solver an interior
_ROUNDING = 1e-9  # of a variable's size


def appraise(statement: Statement, allocation: Allocation) -> Findings:
    """The audit, with the variant's variables where they miss its constraints least, and then gain most."""
    values, sizes = np.zeros(statement.form.matrix.shape[1]), statement.sizes
    best = examine(statement, allocation, values, mend=False)
    if not statement.own:
        return best
    known, kept = _known(statement, allocation, best, values), values
    for settings in SETTINGS[DEFAULT][:3]:
        before = best
        for tried in _choices(Search(statement, DEFAULT, settings, False), sizes, allocation, values, known):
            for version in (tried, tried * (np.abs(tried) > _ROUNDING * sizes.columns)):
                if _merit(found := examine(statement, allocation, version, mend=False)) > _merit(best):
                    best, kept = found, version
        if np.allclose(_merit(best), _merit(before), rtol=1e-9, atol=0) and kept is not values:
            break
        sizes = at_answer(statement.form, sizes, np.where(known, values, kept), allocation.share, allocation.power)
    return examine(statement, allocation, kept, mend=False)


def _merit(found: Findings) -> tuple[float, float]:
    """A miss within a tenth of the tolerance is none."""
    worst, value = np.nan_to_num(found.audit.worst, nan=np.inf), np.nan_to_num(found.value, nan=-np.inf)
    return -float(f"{max(worst, TOLERANCE / 10):.1e}"), float(value)


def _known(statement: Statement, allocation: Allocation, found: Findings, values: Array) -> Array:
    """Put what the allocation fixes into `values`, and mark those columns."""
    rates, known = found.audit.rates, np.arange(len(values)) == 0
    draws = allocation.transmit_power, allocation.harvest_draw, allocation.grid_draw
    for variable, value in zip(
        statement.quantities.scaled, (rates, *draws, found.audit.charge.left, rates.sum(axis=1)), strict=True
    ):
        values[statement.columns[variable.id]], known[statement.columns[variable.id]] = value, True
    values[0], known[statement.columns[statement.quantities.scaled.battery.id]] = 1.0, not _moves_energy(statement)
    return known


def _moves_energy(statement: Statement) -> bool:
    """Whether the variant's own variables have a say in the battery."""
    return any(v.id not in statement.additions.ours for flow in statement.flows.values() for v in flow.variables())


def _rest(statement: Statement, allocation: Allocation, values: Array, known: Array) -> tuple[Form, Array, Array]:
    """The form in the columns that are still free; those columns; and the rows that may be missed."""
    form, cones = statement.form, statement.form.cones
    keep, soft = np.zeros((2, form.matrix.shape[0]), bool)
    keep[form.matrix[:, ~known].nonzero()[0]] = True
    for label, rows in statement.rows.items():
        keep[rows] &= _moves_energy(statement) and label != "chord"
        soft[rows] = label in _ENERGY_LIMITS
    for rows in statement.added_rows:
        soft[rows] = True
    keep[:2] = True
    free = np.flatnonzero(~known & (keep @ abs(form.matrix) > 0))
    constants = rows_at(form, values * known, allocation.share, allocation.power)
    matrix = sparse.hstack([sparse.csr_array(constants[:, None]), form.matrix[:, free]], format="csr")
    cones = cones._replace(zero=cones.zero[keep[cones.zero]], nonneg=cones.nonneg[keep[cones.nonneg]])
    return Form(form.instance, matrix, sparse.csr_array((len(keep), 0)), cones), free, np.flatnonzero(soft & keep)


def _choices(search: Search, sizes: Sizes, allocation: Allocation, values: Array, known: Array) -> Iterator[Array]:
    """The values that miss least; and the best among those that miss no more."""
    form, free, soft = _rest(search.statement, allocation, values, known)
    sizes, width = sizes._replace(columns=np.append(1.0, sizes.columns[free])), 1 + len(free)
    both = soft[np.isin(soft, form.cones.zero)]
    slack = spread(np.append(soft, both), np.append(sizes.rows[soft], -sizes.rows[both]), len(sizes.rows))
    slack = sparse.hstack([slack, common_slack(form, sizes)], format="csr")
    cost = np.append(np.ones(slack.shape[1] - 1), 10.0 * slack.shape[1]) / slack.shape[1]

    def whole(found: Array) -> Array:
        full = values * known
        full[free] = found[1:width]
        return full

    try:
        nearest = search.pose_without_links(*with_slack(form, sizes, slack, cost)).maximum().values
        yield whole(nearest)
        missed, room = form.matrix @ nearest[:width], np.zeros(len(sizes.rows))
        room[form.cones.nonneg] = (_ROOM * sizes.rows + np.maximum(-missed, 0.0))[form.cones.nonneg]
        room[form.cones.zero] = -missed[form.cones.zero]
        rows = np.flatnonzero(room)
        form = form._replace(matrix=form.matrix + sparse.csr_array((room[rows], (rows, 0 * rows)), form.matrix.shape))
        yield whole(search.pose_without_links(form, sizes).best(search.statement.first_q, None)[0].values)
    except NoAnswer:
        return


def conditions(
    statement: Statement, proof: Proof, found: Findings, scale: float, least: float
) -> tuple[FailedCondition, ...]:
    """As for the plain problem: each row's slack at its price, and what the links earn too little."""
    instance, z, whole = statement.instance, proof.prices, max(abs(proof.most), scale) * found.denominator
    if not whole > 0:
        return ()
    statement.stored.save_value(found.audit.charge.stored / statement.quantities.units.charge)
    for place, variable in statement.relaxed.items():
        variable.save_value(
            np.broadcast_to(getattr(found.flows, place), instance.durations.shape)
            .ravel()[: variable.size]
            .reshape(variable.shape)
        )
    losses: dict[str, Any] = radio_losses(instance, found.allocation, link_prices(statement.form, z))
    for label, row in statement.built_in.items():
        loss = z[statement.rows[label]] * (row.args[1].value - row.args[0].value)
        if (name := _CONDITIONS.get(label, label)) in ("source", "C1", "C2", "C3", "C5", "C6", "C10"):
            losses[name] = losses.get(name, 0.0) + _placed(statement, label, loss)
    for constraint, rows, excess in zip(statement.constraints, statement.added_rows, found.excesses, strict=True):
        loss = np.nan_to_num(-z[rows] * excess * (not constraint.equality))
        by_epoch = all(
            rows.shape[:1] == instance.durations.shape
            for other, rows in zip(statement.constraints, statement.added_rows, strict=True)
            if other.name == constraint.name
        )
        losses[constraint.name] = losses.get(constraint.name, 0.0) + (
            loss.reshape(len(loss), -1).sum(1) if by_epoch else loss.sum()
        )
    rest = (proof.most - found.value) * found.denominator - sum(np.sum(loss) for loss in losses.values())
    if not found.audit.violations(TOLERANCE) and rest > 10 * least * len(instance.durations) * whole:
        losses["added terms"] = rest
    return dearest(losses, whole, least)


def _placed(statement: Statement, label: str, loss: Array) -> Array:
    """A built-in row's loss, by epoch where it has one."""
    epochs = len(statement.instance.durations)
    if label in ("C5", "C10"):
        return loss.sum()
    if label not in ("spill", "no spill", "chord"):
        return loss.reshape(-1, epochs).sum(axis=0)
    placed = np.zeros(epochs)
    placed[statement.may_spill != (label == "no spill")] = loss
    return placed
