"""What one attempt at a variant teaches the next. Only the solver's problem changes: the bound is on the true one."""

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.conic import NUMERATOR, Form
from ...result.solution import Solution
from ..additions.evaluate import Findings
from ..additions.registry import PLACES
from ..compile.compiler import Statement
from ..compile.scaling import at_answer
from .program import Point

_ROUNDING = 1e-7  # of a row's size: a smaller miss is the solver's, and a margin mends it
_SLACK = 1e-6
_TIE_BREAK = 3e-4  # of the objective; what it costs is of second order


def slack_terms(statement: Statement, point: Point, found: Findings) -> list[str]:
    """What the solver's point takes for granted, and a real station would not do."""
    loose, charge = [], found.audit.charge
    for place, variable in statement.relaxed.items():
        claimed, true = statement.of(variable, point.values), getattr(found.flows, place)
        if not np.abs(claimed - true).max() <= _SLACK * max(np.abs(claimed).max(), np.abs(true).max()):
            loose += [
                f"the term {name!r} is slack"
                for name, t in statement.additions.terms[place].items()
                if not t.is_affine()
            ]
    early = charge.stored - statement.of(statement.stored, point.values)
    if not loose and "spill" in statement.rows and early.max() > _SLACK * charge.stored.max():
        loose.append("energy is let go before the battery is full")
    return loose


class Posing:
    """The form and the sizes for the next attempt."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.sizes = statement, statement.sizes
        self.margins, self.loose_answers = np.zeros(len(self.sizes.rows)), 0

    @property
    def form(self) -> Form:
        """The chord of the battery's rule comes in only once it is needed, as it would take part of C1's multiplier."""
        form, cones = self.statement.form, self.statement.form.cones
        if not self.loose_answers and "chord" in self.statement.rows:
            form = form._replace(cones=cones._replace(nonneg=np.setdiff1d(cones.nonneg, self.statement.rows["chord"])))
        rows, tie_break = np.flatnonzero(self.margins), self._tie_break() * (self.loose_answers > 1)
        columns = np.flatnonzero(tie_break)
        where = np.append(rows, 0 * columns + NUMERATOR), np.append(0 * rows, columns)
        change = sparse.csr_array((np.append(-self.margins[rows], tie_break[columns]), where), form.matrix.shape)
        return form._replace(matrix=form.matrix + change) if change.nnz else form

    def _tie_break(self) -> Array:
        """Where energy is free, a small reward for keeping it leads to a point that a real battery gives."""
        statement, reward = self.statement, np.zeros(len(self.sizes.columns))
        signs = [(variable, 1 if PLACES[place].concave else -1) for place, variable in statement.relaxed.items()]
        for variable, sign in [(statement.stored, 1), *signs]:
            columns = statement.columns[variable.id]
            reward[columns] = sign / self.sizes.columns[columns].sum()
        return _TIE_BREAK * self.sizes.rows[NUMERATOR] * reward

    def learn(self, point: Point, found: Findings, solution: Solution, loose: bool) -> None:
        statement, broken = self.statement, {violation.label for violation in solution.violations}
        self.loose_answers += loose
        for constraint, rows, excess in zip(statement.constraints, statement.added_rows, found.excesses, strict=True):
            if constraint.name in broken and not constraint.equality:
                small = (excess > 0) & (excess < _ROUNDING * self.sizes.rows[rows])
                self.margins[rows] += np.where(small, 2 * excess, 0.0)
        self.sizes = at_answer(statement.form, self.sizes, point.values, point.share, point.power)
