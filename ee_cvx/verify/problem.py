"""One problem, plain or a variant, as every tool that judges an allocation sees it."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..methods import Variants, model_of, require_variants, solve
from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.instance import Instance
from ..proof.audit import Audit, audit
from ..proof.conic import link_prices
from ..result.kkt import FailedCondition, failed_conditions, prices_of_links
from ..result.solution import Solution, allocation_of

if TYPE_CHECKING:
    from ..convex.additions.evaluate import Findings

_PRICE_ERROR = 1e-2  # of the water level


class Examined(NamedTuple):
    """`audit` has the added constraints and terms in it."""

    allocation: Allocation
    audit: Audit
    objective: float
    findings: "Findings | None" = None


class Referee:
    """The problem is solved only once its `optimum` is asked for."""

    def __init__(self, instance: Instance, variants: Variants = ()) -> None:
        require_variants(variants)
        model = model_of(instance, variants) if variants else None
        self.instance, self._model = instance, model if model is not None and model._additions else None

    @functools.cached_property
    def optimum(self) -> Solution:
        return solve(self.instance) if self._model is None else self._model.solve()

    @property
    def additions(self) -> list[str]:
        return [] if self._model is None else self._model._additions.names

    @property
    def counts_otherwise(self) -> bool:
        """Whether the objective is anything but the paper's efficiency."""
        added = None if self._model is None else self._model._additions
        return bool(added and (added.objective or added.terms["numerator"] or added.terms["denominator"]))

    @property
    def own_objective(self) -> bool:
        return self._model is not None and self._model._additions.objective is not None

    def totals(self) -> tuple[float, float]:
        """The optimum's weighted bits and joules, with every added term. For a variant, just after its solve."""
        assert self._model is not None
        return float(self._model.bits.value), float(self._model.energy.value)

    def examine(self, allocation: Allocation) -> Examined:
        """A variant's own variables are left at their best values for this allocation."""
        if self._model is None:
            return Examined(allocation, found := audit(self.instance, allocation), found.efficiency)
        from ..convex.solve.completion import appraise

        statement = self._model._route.statement if "optimum" in vars(self) else self._model._statement()
        findings = appraise(statement, allocation)
        return Examined(allocation, findings.audit, statement.objective.sign * findings.value, findings)

    def conditions(self, last: Examined, least: float) -> tuple[FailedCondition, ...]:
        """Those that cost the allocation last examined more than `least` of a proven optimum."""
        if self._model is None or last.findings is None:
            assert self.optimum.multipliers is not None
            return failed_conditions(self.instance, last.allocation, last.audit, self.optimum.multipliers, least)
        from ..convex.solve.completion import conditions

        route = self._model._route
        assert route.judge.proof is not None
        return conditions(route.statement, route.judge.proof, last.findings, self.optimum.objective_scale, least)

    def price_error(self) -> Array:
        """By how many watts, for each link in use, the optimum lies above exact water-filling at its own prices.

        A search finds prices to about the root of its gap. More than `_PRICE_ERROR` is no such error.
        """
        from ..convex.solve.column_generation.pricing import best_level

        optimum, route = allocation_of(self.optimum), self._model and self._model._route
        if route and route.judge.proof:
            prices = link_prices(route.statement.form, route.judge.proof.prices)
        else:
            assert self.optimum.multipliers is not None
            prices = prices_of_links(self.instance, self.optimum.multipliers)
        exact = best_level(self.instance, prices)
        error = np.divide(optimum.power, optimum.share, out=exact.copy(), where=optimum.share > 1e-9) - exact
        return error * (np.abs(error) <= _PRICE_ERROR * (exact + 1 / np.maximum(self.instance.cnr, 1e-150)))
