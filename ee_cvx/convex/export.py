"""The whole problem in the Conic Benchmark Format, version 3, which MOSEK and JuMP read.

A ratio goes in the form of Charnes and Cooper. With y = t x and t >= 0,

    maximise N(x) / D(x)  subject to  b - A x in K     becomes     maximise t N(y / t)  subject to  t b - A y in K,
                                                                                                    t D(y / t) =
                                                                                                    constant.

All of that is linear in (t, y), so one solve gives the ratio. Without a ratio, t is a constant.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..problem.errors import InputError
from ..proof.certificate import DENOMINATOR, NUMERATOR
from ..release import VERSION
from .compile.compiled import CompiledModel
from .solve.optimiser import program_with_all_links
from .solve.program import Program


def _answer(model: CompiledModel, program: Program) -> Iterator[tuple[str, tuple[int, ...], cp.Expression]]:
    """The name, the shape and the entries of each part of each station's allocation, in SI units."""
    sizes, start = model.sizes.columns, len(model.sizes.columns) - 1
    for station, links in zip(model.form.stations, program.links, strict=True):
        whose, shape = "" if station.name is None else f" of station {station.name[:60]!a}", station.instance.cnr.shape
        every_link = links.lift() @ program.x[start : (start := start + 2 * links.size)]
        yield f"share{whose}", shape, every_link[: station.instance.cnr.size]
        yield f"power{whose}", shape, every_link[station.instance.cnr.size :]
        for name, part in (("harvest_draw", station.columns.harvest), ("grid_draw", station.columns.grid)):
            yield f"{name}{whose}", shape[:1], cp.multiply(sizes[part], program.x[part.start - 1 : part.stop - 1])


def _size_of_t(objective: float) -> float:
    """The primal variables then have the size t, and the multipliers objective / t, since their product is the
    objective.

    Solvers do best with multipliers of about 100, as there are many cones, but fail where t is far from one. Both give
    way for an objective of millions. The exponent and the limit are those that served Clarabel best.
    """
    return (objective / 100) ** 0.3 if objective > 100 else max(objective / 100, 1e-4)


def cbf_lines(model: CompiledModel, names: tuple[str, ...]) -> Iterator[str]:
    """names: of the variant's additions, for the comments."""
    if model.has_own_law:
        raise InputError("a rate law has no cone, so this problem cannot be written in the Conic Benchmark Format")
    if model.ratios is not None:
        raise InputError("the least of several ratios is no single conic problem, so it cannot be written as one")
    program = program_with_all_links(model, model.form, model.sizes._replace())
    parts = list(_answer(model, program))
    # Its entries are the numerator, the denominator and the allocation. They are the file's first variables, after t.
    front = cp.Variable(2 + sum(entries.size for *_, entries in parts))
    entries = cp.hstack([program.numerator, program.denominator, *(entries for *_, entries in parts)])
    problem = cp.Problem(cp.Maximize(front[0]), [*program.problem.constraints, front == entries])
    data = problem.get_problem_data("CLARABEL")[0]
    first = data["param_prob"].var_id_to_col[front.id]
    order = np.roll(np.arange(data["A"].shape[1]), -first)
    rows = sparse.hstack([data["b"][:, None], -sparse.csc_array(data["A"])[:, order]], format="csr")

    sizes = model.sizes.rows
    ratio = abs(model.first_q) if model.is_ratio and model.first_q else model.sizes.q
    t = _size_of_t(ratio)
    level = t * model.sizes.q / ratio  # of the scaled denominator: about t times what it is at the optimum
    yield f"# Written by ee_cvx {VERSION}. The optimal value is the objective, in the units of the model."
    yield from (f"# It has the addition {name[:200]!a}." for name in names)
    yield "# Variables count from 0. Divide these by variable 0, for SI units. The last index varies fastest."
    start = 3
    for name, shape, entries in parts:
        yield f"# {name}: variables {start} to {(start := start + entries.size) - 1}, shape {shape}"
    if not model.tells_users_apart:
        yield "# A link that another beats in both gain and weight is held at zero, which loses nothing."
    gain = model.sign * sizes[NUMERATOR] / (sizes[DENOMINATOR] * level)
    yield from _sections(rows, data["dims"], model.sign, gain, level)


def _sections(rows: sparse.csr_array, cones: Any, sign: int, gain: float, level: float) -> Iterator[str]:
    """Optimise gain * variable 1, with variable 2 at `level`, variable 0 not negative, and `rows` in Clarabel's
    cones."""
    first_psd = cones.zero + cones.nonneg + sum(cones.soc)
    first_exp = first_psd + sum(order * (order + 1) // 2 for order in cones.psd)
    exponential = first_exp + np.arange(3 * cones.exp).reshape(-1, 3)[:, ::-1].ravel()  # which CBF lists backwards
    scalar = np.concatenate((np.arange(first_psd), exponential, np.arange(first_exp + len(exponential), rows.shape[0])))
    ours = sparse.csr_array(([1.0, 1.0], ([0, 1], [2, 0])), (2, rows.shape[1]))
    terms = sparse.coo_array(sparse.vstack([ours, rows[scalar]]))
    terms.eliminate_zeros()
    kinds = [("L=", 1), ("L+", 1), ("L=", cones.zero), ("L+", cones.nonneg), *(("Q", size) for size in cones.soc)]
    kinds += [("EXP", 3)] * cones.exp + [(f"@{n}:POW", 3) for n in range(len(cones.p3d))]
    listed = [f"{kind} {size}" for kind, size in kinds if size]

    yield from ("", "VER", "3", "", "OBJSENSE", "MAX" if sign > 0 else "MIN")
    if len(cones.p3d):
        yield from ("", "POWCONES", f"{len(cones.p3d)} {2 * len(cones.p3d)}")
        yield from (f"2\n{float(alpha)!r}\n{float(1 - alpha)!r}" for alpha in cones.p3d)
    yield from ("", "VAR", f"{rows.shape[1]} 1", f"F {rows.shape[1]}")
    if cones.psd:
        yield from ("", "PSDCON", str(len(cones.psd)), *map(str, cones.psd))
    yield from ("", "CON", f"{terms.shape[0]} {len(listed)}", *listed)
    yield from ("", "OBJACOORD", "1", f"1 {float(gain)!r}", "", "ACOORD", str(terms.nnz))
    yield from map("{} {} {!r}".format, terms.row.tolist(), terms.col.tolist(), terms.data.tolist())
    yield from ("", "BCOORD", "1", f"0 {-float(level)!r}")
    if of_matrices := list(_matrix_terms(rows[first_psd:first_exp], cones.psd)):
        yield from ("", "HCOORD", str(len(of_matrices)), *of_matrices)


def _matrix_terms(rows: sparse.csr_array, orders: list[int]) -> Iterator[str]:
    """Each matrix is a lower triangle, row by row, with sqrt(2) times each entry off the diagonal."""
    places = [(n, i, j) for n, order in enumerate(orders) for i in range(order) for j in range(i + 1)]
    terms = sparse.coo_array(rows)
    for row, variable, value in zip(terms.row, terms.col, terms.data, strict=True):
        n, i, j = places[row]
        yield f"{n} {variable} {i} {j} {float(value if i == j else value / np.sqrt(2))!r}"
