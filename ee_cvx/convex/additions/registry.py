"""What users add to a model, checked as it is added."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...problem.arrays import Array
from ...problem.errors import InputError, brief
from ...problem.instance import Instance
from ...problem.own_law import sample_of
from .complex_parts import in_real_terms
from .quantities import OURS, Quantities, Sums
from .trees import comparisons, nodes, substitute, uses

_PERSPECTIVE = ". If it is s * log(1 + g * p / s), write that as -cp.rel_entr(s, s + g * p)"
_OWN_RATE = (
    ". If it is a link's rate, give model.set_rate its law as a function of the watts, and use model.rates: "
    "that takes any concave law"
)
_BIND = "In a loop, bind each station's own values, as in `lambda watts, gains=station.instance.cnr: ...`"
_LOGARITHMS = (cp.log, cp.rel_entr, cp.kl_div, cp.entr, cp.exp, cp.logistic, cp.perspective)
LAW = "rate law"  # the name of that addition


class Place(NamedTuple):
    """Where terms can be added."""

    concave: bool  # or else convex
    each_epoch: bool  # or else a scalar


PLACES = {
    "numerator": Place(True, False),
    "denominator": Place(False, False),
    "load": Place(False, True),
    "battery": Place(True, True),
    "arrivals": Place(True, True),
    "capacity": Place(True, False),
}
FLOWS = ("load", "battery", "arrivals", "capacity")


class Constraint(NamedTuple):
    """left <= right, or left == right."""

    name: str
    left: cp.Expression
    right: cp.Expression
    equality: bool

    @classmethod
    def of(cls, name: str, comparison: cp.Constraint) -> "Constraint":
        """An equality's dual belongs to its right side, so a constant goes there, whichever way it was typed."""
        (left, right), equality = comparison.args, isinstance(comparison, cp.constraints.Equality)
        swap = equality and left.is_constant() and not right.is_constant()
        return cls(name, right, left, True) if swap else cls(name, left, right, equality)


class Typed(NamedTuple):
    """A constraint object of the user's, which is given its `dual_value` after a solve."""

    constraint: cp.Constraint
    parts: list[Constraint]


class Objective(NamedTuple):
    """Maximise sign * value / per; or, if those are vectors, the least of their ratios."""

    sign: int
    value: cp.Expression
    per: cp.Expression | None

    @property
    def is_least(self) -> bool:
        return self.value.ndim > 0


Terms = dict[str, dict[str, cp.Expression]]  # by place and name


def _no_terms() -> Terms:
    return {place: {} for place in PLACES}


@dataclass
class StationAdditions:
    """What is added to one station."""

    quantities: Quantities
    terms: Terms = field(default_factory=_no_terms)
    law: Callable[[Any], Any] | None = None
    sample: Array | None = None  # of the law's values, from when it was set until the model is next frozen


def full_name(station: str | None, name: str) -> str:
    """Of an addition to one of several stations."""
    return name if station is None else f"{station}.{name}"


class Additions:
    """Named constraints, named terms for each of the PLACES, rate laws, and an objective.

    instances: by the stations' names; or by None, for a problem that is one instance.
    first_epoch: the number of the first epoch, for messages. changes: counts the calls that add anything.
    """

    def __init__(self, instances: Mapping[Any, Instance], first_epoch: int = 0) -> None:
        self.stations = {name: StationAdditions(Quantities(instance)) for name, instance in instances.items()}
        self.first_epoch, self.changes = first_epoch, 0
        self.quantities = [station.quantities for station in self.stations.values()]
        self.sums = self.stations[None].quantities.sums if None in self.stations else Sums()
        self.ours = {variable.id for variable in self.sums.variables}
        self.ours |= {variable.id for quantities in self.quantities for variable in quantities.variables}
        self.constraints: list[Constraint] = []
        self.common_terms = _no_terms()  # those of no one station
        self.station_of: dict[str, str | None] = {}  # by an addition's name
        self.objective: Objective | None = None
        self.names: list[str] = []
        self.typed: dict[int, Typed] = {}  # by the id of the user's constraint

    def __bool__(self) -> bool:
        return bool(self.names or self.objective)

    def holds(self, constraint: cp.Constraint) -> bool:
        return constraint.id in self.typed

    def expressions(self) -> list[tuple[str, cp.Expression]]:
        """Each with the name of its addition."""
        named = [(c.name, side) for c in self.constraints for side in (c.left, c.right)]
        for terms in (self.common_terms, *(station.terms for station in self.stations.values())):
            named += [pair for of_place in terms.values() for pair in of_place.items()]
        if self.objective is not None:
            named += [("objective", part) for part in (self.objective.value, self.objective.per) if part is not None]
        return named

    def add_constraint(self, name: str, given: object, station: str | None = None) -> None:
        name, what = self._require_new("constraint", name, station)
        listed: Any = given if isinstance(given, list | tuple) and given else [given]
        added, typed = [], {}
        for constraint in listed:
            parts = []
            for comparison in comparisons(what, constraint):
                if comparison.size == 0:  # as a difference between epochs is, in a model of one epoch
                    continue
                comparison, implied = self._sound(name, what, comparison)
                _require_convex(what, comparison)
                parts.append(Constraint.of(name, comparison))
                added += [parts[-1], *implied]
            typed[constraint.id] = Typed(constraint, parts)
        self.constraints += added
        self.typed |= typed
        self._register(name, station)

    def add_term(self, place: str, name: str, given: object, station: str | None = None) -> None:
        (name, what), (concave, each_epoch) = self._require_new("term", name, station), PLACES[place]
        term, implied = self._sound(name, what, _expression(what, given))
        shape = self.quantities[0].instance.durations.shape if each_epoch else ()
        if term.size != 1 and term.shape != shape:
            allowed = f" or have shape {shape}, one for each epoch" if each_epoch else ""
            advice = "" if each_epoch else "; sum it over the horizon"
            raise InputError(f"{what} must be a scalar{allowed}, got shape {term.shape}{advice}")
        if place == "arrivals" and term.size != shape[0]:
            raise InputError(f"{what} must have shape {shape}: the joules that arrive at the start of each epoch")
        if not (term.is_concave() if concave else term.is_convex()):
            needed = f"a term of the {place} must be {'concave' if concave else 'convex'}"
            raise InputError(f"{what} makes the problem not convex: {needed}{_hint(term)}")
        if not each_epoch and place not in FLOWS and uses(term, self._sums()):
            raise InputError(f"{what} uses model.bits or model.energy, which hold such terms; use set_objective")
        terms = self.stations[station].terms if station in self.stations else self.common_terms
        terms[place][name] = term if term.shape == shape else cp.sum(term)
        self.constraints += implied
        self._register(name, station)

    def set_rate(self, law: Callable[[Any], Any], station: str | None = None) -> None:
        """The law's values are checked when the model is frozen, as it may read arrays that change until then."""
        target = self.stations[station]
        if not callable(law) or isinstance(law, cp.Expression):
            raise InputError(f"a rate law must be a function from watts to bit/s/Hz, in NumPy, got {brief(law)}")
        if target.quantities.instance.system.csi_error:
            raise InputError(
                "a rate law replaces Shannon's, and so csi_error too: set that to 0, and put it in the law"
            )
        target.sample = None
        self.require_same_laws()
        if target.law is None:
            self._register(self._require_new("rate law", LAW, station)[0], station)
        elif law is not target.law:
            message = "this rate law replaces an earlier one, such as modulation_cap's; for both, write one law"
            warnings.warn(message, stacklevel=3)
        target.law, target.sample = law, sample_of(law, target.quantities.instance)

    def require_same_laws(self, only_warn: bool = False) -> None:
        """Python looks a law's outside names up at each call. So one that reads a loop's variable changes as the loop
        goes on, and every station ends up with the last one's law. With one station, a change may well be meant."""
        for name, station in self.stations.items():
            if station.law is None or station.sample is None:
                continue
            now = sample_of(station.law, station.quantities.instance)
            if now is not None and np.array_equal(now, station.sample, equal_nan=True):
                continue
            whose = "" if name is None else f" of station {name!r}"
            message = (
                f"the rate law{whose} gives other values than when it was set, as what it reads has changed. {_BIND}"
            )
            if len(self.stations) > 1 and not only_warn:
                raise InputError(message)
            warnings.warn(message, stacklevel=3)
            station.sample = None

    def settle_laws(self) -> None:
        """At a solve. Laws that were all made in a loop before any was set show only in having the same values."""
        sampled = {name: station for name, station in self.stations.items() if station.sample is not None}
        if len(self.stations) > 1:
            self.require_same_laws(only_warn=True)
        for (name, one), (other_name, other) in itertools.combinations(sampled.items(), 2):
            have_same_gains = np.array_equal(one.quantities.instance.cnr, other.quantities.instance.cnr)
            if one.sample is not None and np.array_equal(one.sample, np.asarray(other.sample)) and not have_same_gains:
                message = (
                    f"stations {name!r} and {other_name!r} have different gains, but their rate laws give the same"
                )
                warnings.warn(f"{message} values. {_BIND}", stacklevel=5)
        for station in self.stations.values():
            station.sample = None  # from here on a change is the user's own, as between two solves

    def set_objective(self, given: object, per: object) -> None:
        if not isinstance(given, cp.Maximize | cp.Minimize):
            raise InputError(f"the objective must be cp.Maximize(...) or cp.Minimize(...), got {brief(given)}")
        sign = 1 if isinstance(given, cp.Maximize) else -1
        value, implied = self._sound("objective", "the objective", cp.sum(given.args[0]))
        if not (sign * value).is_concave():
            raise InputError(f"the objective must be concave to be maximised, or convex to be minimised{_hint(value)}")
        if per is not None:
            divisor, more = self._sound("objective", "per", _expression("per", per))
            if divisor.size != 1:
                raise InputError(f"per must be a scalar, got shape {divisor.shape}; sum it over the horizon")
            if not (divisor.is_convex() or (sign < 0 and divisor.is_concave())):
                raise InputError("per must be convex in a ratio to maximise, and concave in one to minimise")
            per, implied = cp.sum(divisor), implied + more
        self._replace_objective(Objective(sign, value, per), implied)

    def set_least_ratio(self, numerators: object, denominators: object) -> None:
        shapes = [getattr(given, "shape", ()) for given in (numerators, denominators)]
        if min(sum(length > 1 for length in shape) for shape in shapes) > 1 and shapes[0] != shapes[1]:
            raise InputError(f"the numerators have shape {shapes[0]}, but per has shape {shapes[1]}")
        value, implied = self._sound("objective", "the numerators", _vector("the numerators", numerators))
        per, more = self._sound("objective", "per", _vector("per", denominators))
        if per.size == 1:
            per = per[np.zeros(value.size, int)]
        if per.size != value.size:
            raise InputError(f"there are {value.size} numerators, but per has {per.size} entries")
        if not value.is_concave():
            raise InputError(f"the numerators of a least ratio must be concave{_hint(value)}")
        if not per.is_convex():
            raise InputError(f"per must be convex in a least ratio{_hint(per)}")
        self._replace_objective(Objective(1, value, per), implied + more)

    def _replace_objective(self, objective: Objective, implied: list[Constraint]) -> None:
        if self.objective is not None:  # drop the constraints that the last objective's indicators stood for
            self.constraints = [c for c in self.constraints if c.name in self.names]
        self.objective = objective
        self.constraints += implied

    def _register(self, name: str, station: str | None) -> None:
        self.names.append(name)
        self.station_of[name] = station

    def _sums(self) -> list[cp.Variable]:
        return [v for sums in (self.sums, *(quantities.sums for quantities in self.quantities)) for v in sums.variables]

    def _require_new(self, kind: str, name: str, station: str | None) -> tuple[str, str]:
        """Returns the addition's full name, and how to speak of it."""
        if not isinstance(name, str) or not name:
            raise InputError(f"an addition's name must be text, got {brief(name)}")
        name = full_name(station, name)
        if name in self.names:
            raise InputError(f"the name {name!r} is used twice; each addition needs its own")
        return name, f"{kind} {name!r}"

    def _sound(self, name: str, what: str, tree: Any) -> tuple[Any, list[Constraint]]:
        """Refuse what cannot be solved. Returns a real tree with no indicators, and the constraints they stood for."""
        for variable in tree.variables():
            if variable.name().startswith(OURS) and variable.id not in self.ours:
                raise InputError(f"{what} uses a quantity of another model")
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise InputError(f"{what} is not convex: {variable.name()} is integer or boolean; relax it to a range")
        indicators, implied = {}, []
        for node in nodes(tree):
            if isinstance(node, cp.transforms.indicator):
                indicators[id(node)] = cp.Constant(0.0)
                parts = [part for arg in node.args for part in comparisons(what, arg)]
                implied += [Constraint.of(name, in_real_terms(what, part)) for part in parts]
            elif not isinstance(node, cp.Expression | cp.Constraint):
                raise InputError(f"{what} holds a problem of its own; use that problem's variables and constraints")
            elif isinstance(node, cp.Expression) and node.args and not hasattr(node, "numeric"):
                raise InputError(
                    f"{what} has a {type(node).__name__}, which cannot be evaluated; write it in other atoms"
                )
            elif isinstance(node, cp.perspective):
                self._require_homogeneous(what, node)
        for constant in tree.constants():
            values = constant.value.data if hasattr(constant.value, "nnz") else constant.value
            if not np.isfinite(values).all():
                raise InputError(f"{what} holds a constant that is NaN or infinite")
        if indicators and not (tree.is_dcp() and all(c.left.is_convex() and c.right.is_concave() for c in implied)):
            raise InputError(f"{what} is not convex")
        return in_real_terms(what, substitute(tree, indicators)), implied

    def _require_homogeneous(self, what: str, perspective: Any) -> None:
        """cvxpy multiplies every limit on the inner function's variables by the scale."""
        rates = [v for quantities in self.quantities for v in (quantities.scaled.rates, quantities.scaled.rate)]
        if uses(perspective.f, (*rates, *self._sums())):
            raise InputError(f"{what} has a rate inside cp.perspective; put a variable of your own below that rate")
        if any(variable.bounds is not None for variable in perspective.f.variables()):
            raise InputError(f"{what} has a variable with bounds inside cp.perspective; add those as constraints")


def _require_convex(what: str, comparison: cp.Constraint) -> None:
    if not comparison.is_dcp():
        raise InputError(
            f"{what} is not convex: it must read convex <= concave, or affine == affine. "
            f"Rates are concave, so they can have a floor but no ceiling{_hint(comparison)}"
        )
    left, right = comparison.args
    if comparison.size > max(left.size, right.size):
        raise InputError(f"{what} compares shapes {left.shape} and {right.shape}, which pairs all with all")


def _expression(what: str, given: Any) -> cp.Expression:
    if isinstance(given, cp.Expression):
        return given
    try:
        if (values := np.asarray(given)).dtype.kind in "fiu":
            return cp.Constant(values.astype(float))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a cvxpy expression or numbers, got {brief(given)}")


def _vector(what: str, given: Any) -> cp.Expression:
    """All entries of an expression, or of a list of expressions and numbers."""
    listed = given if isinstance(given, list | tuple) else [given]
    parts = [cp.vec(_expression(what, part), order="C") for part in listed]
    if not sum(part.size for part in parts):
        raise InputError(f"{what} must have at least one entry")
    return parts[0] if len(parts) == 1 else cp.hstack(parts)


def _hint(tree: Any) -> str:
    """For a product or a quotient of two expressions that both vary, and for a curve in a link's share or power."""
    products = (n for n in nodes(tree) if len(n.args) == 2 and isinstance(n, cp.Expression) and not n.is_dcp())
    varying = [n for n in products if not any(arg.is_constant() for arg in n.args)]
    curves = [*varying, *(n for n in nodes(tree) if isinstance(n, _LOGARITHMS))]
    names = {variable.name() for node in curves for variable in node.variables()}
    return (_PERSPECTIVE if varying else "") + (_OWN_RATE if OURS + "power" in names else "")
