"""Proving that there is no feasible point: miss the constraints by as little as possible, and bound that miss."""

import dataclasses

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.audit import Violation
from ...proof.conic import Form
from ...proof.feasibility import energy_shortfall, rate_shortfall
from ...proof.verdict import infeasible
from ...result.solution import Solution
from ..additions.evaluate import allocation_at, examine
from ..additions.registry import Additions
from ..compile.compiler import Statement
from ..compile.scaling import Sizes, at_answer
from ..judge import METHOD, TOLERANCE, prove
from ..links import spread
from .column_generation.local_rows import LocalRows
from .optimiser import NOISE, NoAnswer, Search
from .program import Point

_INVOLVED = 1e-5  # of the largest price in a certificate
_RESCALINGS = 3


def with_slack(
    form: Form, sizes: Sizes, slack: sparse.csr_array, cost: Array, signed: bool = True
) -> tuple[Form, Sizes]:
    """The form with `slack` as more columns, not negative if `signed`, and minus their cost as its objective."""
    (height, width), count = form.matrix.shape, len(cost)
    objective = sparse.csr_array(
        (np.append(-cost, 1.0), (np.arange(count + 1) // count, np.append(width + np.arange(count), 0)))
    )
    body = sparse.hstack([form.matrix, slack], format="csr")[2:]
    signs = sparse.eye_array(count * signed, width + count, k=width)
    empty = (sparse.csr_array((rows, form.links.shape[1])) for rows in (2, signs.shape[0]))
    relaxed = Form(
        form.instance,
        sparse.vstack([objective, body, signs], format="csr"),
        sparse.vstack([next(empty), form.links[2:], next(empty)], format="csr"),
        form.cones._replace(nonneg=np.append(form.cones.nonneg, height + np.arange(signs.shape[0]))),
    )
    rows = np.concatenate((np.ones(2), sizes.rows[2:], np.ones(signs.shape[0])))
    return relaxed, Sizes(np.append(sizes.columns, np.ones(count)), rows, sizes.power)


def _floor_rows(statement: Statement) -> Array:
    return np.concatenate([statement.rows.get(label, np.zeros(0, int)).ravel() for label in ("C5", "C10")])


def reach(search: Search) -> Point | None:
    """Maximise the part of the rate floors that is met."""
    statement, rows = search.statement, _floor_rows(search.statement)
    if not len(rows):
        return None
    floors = -statement.form.matrix[rows][:, [0]].toarray().ravel()
    unit = statement.quantities.units.rate / floors.sum()
    slack = sparse.csr_array((floors * unit, (rows, 0 * rows)), shape=(statement.form.matrix.shape[0], 1))
    try:
        return search.fresh().pose(*with_slack(statement.form, statement.sizes, slack, np.ones(1), False)).maximum()
    except NoAnswer:
        return None


def added_slack(statement: Statement, sizes: Sizes, keep_levels: bool) -> tuple[sparse.csr_array, Array]:
    """A column for each added row, two for an equality, and their costs. Each constraint counts alike."""
    rows = np.concatenate([np.zeros(0, int), *(part.ravel() for part in statement.added_rows)])
    cost = np.concatenate([np.zeros(0), *(np.full(part.size, 1 / part.size) for part in statement.added_rows)])
    loose = ~np.isin(rows, LocalRows(statement.form).levels if keep_levels else ())
    both = loose & np.isin(rows, statement.form.cones.zero)
    values = np.append(sizes.rows[rows[loose]], -sizes.rows[rows[both]])
    return spread(np.append(rows[loose], rows[both]), values, len(sizes.rows)), np.append(cost[loose], cost[both])


def common_slack(form: Form, sizes: Sizes) -> sparse.csr_array:
    """One column that leads into every cone that has an interior, but for the links' levels, which zero meets."""
    cones, inward = form.cones, np.zeros(len(sizes.rows))
    for rows in (cones.nonneg, cones.first, cones.second, cones.exp[:, 1:], *(m.diagonal() for m in cones.psd)):
        inward[rows] = sizes.rows[rows]
    x, y, top = cones.exp.T
    inward[x] = sizes.rows[y] * (np.log(sizes.rows[top] / sizes.rows[y]) - 1)
    inward[LocalRows(form).levels] = 0.0
    return sparse.csr_array(inward[:, None])


def nearest(search: Search, sizes: Sizes, floors: bool = True) -> tuple[Form, Sizes, Point] | None:
    """The point that misses the added constraints least; if that cannot be, the one that misses any least."""
    statement, form = search.statement, search.statement.form
    if not floors:
        form = form._replace(cones=form.cones._replace(nonneg=np.setdiff1d(form.cones.nonneg, _floor_rows(statement))))
    slack, cost = added_slack(statement, sizes, search.bundled)
    wider = sparse.hstack([slack, common_slack(form, sizes)], format="csr"), np.append(cost, 10.0)
    for columns, costs in [(slack, cost), wider][not len(cost) :]:
        relaxed = with_slack(form, sizes, columns, costs)
        try:
            return *relaxed, search.fresh().pose(*relaxed).maximum()
        except NoAnswer:
            continue
    return None


def plain_disproof(search: Search) -> Solution | None:
    """That the paper's own constraints cannot be met. It says nothing of a variant with flows."""
    statement, instance = search.statement, search.statement.instance
    if statement.flows:
        return None
    proof = energy_shortfall(instance)
    if proof is None and len(_floor_rows(statement)):
        plain = Statement(statement.quantities, Additions(statement.quantities)) if statement.additions else statement
        if (point := reach(Search(plain, search.solver, search.settings, search.bundled))) is not None:
            proof = rate_shortfall(instance, plain.plain_prices(point.prices))
    return None if proof is None else infeasible(instance, METHOD, proof)


def disproof(search: Search, sizes: Sizes) -> Solution | Sizes:
    """The verdict that the additions cannot be met; or else the sizes that things have at the nearest point."""
    statement, width = search.statement, len(sizes.columns)
    for _ in range(_RESCALINGS):
        if (found := nearest(search, sizes)) is None:
            break
        form, wide, point = found
        if point.numerator < 0 and (proof := prove(form, wide, point, False)).most < 0:
            return _conflict(statement, point, np.abs(proof.prices) * wide.rows, -proof.most)
        sizes = at_answer(statement.form, sizes, point.values[:width], point.share, point.power, shrink=1.0)
        if point.numerator > -NOISE:
            break
    return sizes


def _conflict(statement: Statement, point: Point, weights: Array, miss: float) -> Solution:
    """Names the constraints that have a price in the certificate."""
    added: dict[str, float] = {}
    for constraint, rows in zip(statement.constraints, statement.added_rows, strict=True):
        added[constraint.name] = added.get(constraint.name, 0.0) + float(weights[rows].sum())
    involved = {name for name, weight in added.items() if weight > _INVOLVED * weights[2:].max()}
    found = examine(statement, allocation_at(statement, point, mend=False), point.values)
    broken = sorted(found.audit.violations(TOLERANCE / 100), key=lambda v: (v.label in involved, v.relative))
    flows = statement.additions.flow_names
    if involved:
        label = broken[-1].label if broken and broken[-1].label in involved else max(involved, key=added.__getitem__)
        others = "".join(f" and {name!r}" for name in [*sorted(involved - {label}), *flows])
        start, meaning = "added constraint ", f"it cannot be met within the built-in limits{others}"
    else:
        label = broken[-1].label if broken else "additions"
        causes = " and ".join(map(repr, flows or statement.additions.names)) or "the objective"
        start, meaning = "", f"it cannot be met with {causes}, within their domains and their variables' bounds"
    worst = broken[-1] if broken else Violation(label, "", miss, "", miss)
    missed = "it" if worst.label == label else worst.label
    worst = dataclasses.replace(worst, label=label, meaning=f"{meaning}; the nearest allocation misses {missed}")
    solution = infeasible(statement.instance, METHOD, worst)
    return dataclasses.replace(solution, message=start + solution.message)
