"""What a solver or a tool hands to the verifier, all as plain numbers.

Allocations and multipliers are never believed. `AddedRows` and `Evaluation` say what a variant is, so they must be;
`__init__.py` lists what is assumed of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from scipy import sparse

from ..problem.allocation import Allocation
from ..problem.arrays import Array
from ..problem.battery import Flows
from .cones import Cones

NUMERATOR, DENOMINATOR = 0, 1  # the rows of the objective in every conic form; they lie in no cone


class Prices(NamedTuple):
    """Multipliers for the paper's problem: maximise weighted bits - q * weighted energy.

    A price is the multiplier of an energy balance: the bits that one more joule would bring.
    """

    q: float  # bit/J
    battery: Array  # (epochs,), bit per joule left at the end of the epoch
    radiated: Array  # (epochs,), bit per radiated joule; it sets the water level
    rate: float = 0.0  # of C5
    user_rates: Array | None = None  # of C10


class AddedFlows(NamedTuple):
    """What a variant adds to one station's energy balance, over the columns of `AddedRows`."""

    rows: dict[str, sparse.csr_array]  # by place: "load", "battery", "arrivals" (a row an epoch) or "capacity" (one)
    arrivals_can_be_negative: bool = False


class Ratios(NamedTuple):
    """The rows of several ratios. They lie in no cone."""

    numerators: Array
    denominators: Array


class AddedRows(NamedTuple):
    """A variant's objective and constraints in conic form, without any of the paper's constraints.

    A row is an affine function. Its columns are those of `form.Columns`, and those of the variant's own and cvxpy's
    hidden variables; then, station by station, every link's share and every link's power, or none of these; and last
    the paper's weighted bits and its weighted energy, station by station.
    """

    rows: sparse.csr_array  # the numerator, the denominator, and then the rows that lie in `cones`
    cones: Cones
    is_ratio: bool  # if not, the denominator is 1
    flows: tuple[AddedFlows, ...]  # for each station
    constraint_rows: list[Array]  # for each of `Evaluation.constraints`, its rows
    sizes: Array  # a typical value for each column before the links
    ratios: Ratios | None = None  # if given, the objective is the least of these, and the first two rows are not read


class ConicMultipliers(NamedTuple):
    """Multipliers for a variant: maximise numerator - q * denominator."""

    q: float
    added: Array  # one for each of the `AddedRows.rows`, but the first two. Those of `Ratios.numerators` are weights
    stations: tuple[dict[str, Array], ...]  # by the labels of `station.py`; zero for a label that is missing
    sizes: Array  # how large each column is near the optimum, which is taken on trust to a factor of 1,000


class Comparison(NamedTuple):
    """One of a variant's constraints at the allocation: left <= right, or left == right."""

    name: str
    excess: Array  # left - right; for an equality, its absolute value
    scale: Array  # the size of the terms, to which the tolerance is relative
    meaning: str = "the added constraint is missed"
    station: str | None = None  # the one of several to which it was added


class StationValues(NamedTuple):
    """One station's part of an `Evaluation`."""

    battery: Array  # the charges that were put into the expressions, which the verifier compares with its own
    paper_sums: Array  # likewise the paper's weighted bits and weighted energy
    flows: Flows | None
    bits: float  # those two, with the station's added terms
    energy: float


class Evaluation(NamedTuple):
    """A variant's expressions at one allocation and one choice of the variant's own variables."""

    stations: tuple[StationValues, ...]
    bits: float  # the efficiency's numerator and denominator, with the added terms
    energy: float
    numerator: float  # of the objective, with the sign in which it is maximised
    denominator: float
    sum_of_terms: float  # of the absolute values of the numerator's additive terms
    constraints: list[Comparison]
    domains: list[Comparison]  # the variables' declared bounds, and the domains of the atoms
    adjustable: frozenset[str]  # the labels of the constraints that the variant's own variables can change
    denominators: Array | None = None  # of all the ratios, if `numerator` and `denominator` are those of their least


class Farkas(NamedTuple):
    """A claim that there is no feasible allocation. A shortfall of supply can be proven without multipliers."""

    multipliers: Prices | ConicMultipliers | None = None


class Certificate(NamedTuple):
    """The evidence for a verdict. Any part may be missing, and the verdict is then the weaker."""

    allocation: Allocation | None = None
    multipliers: Prices | ConicMultipliers | None = None
    farkas: Farkas | None = None
    # For a variant:
    evaluation: Evaluation | None = None
    no_completion: ConicMultipliers | None = None  # claims that no values of its own variables suit this allocation
    further: tuple[Allocation, ...] = ()  # if there are several stations, the allocations of all but the first

    @property
    def allocations(self) -> tuple[Allocation, ...]:
        return () if self.allocation is None else (self.allocation, *self.further)

    def with_allocations(self, allocations: Sequence[Allocation]) -> "Certificate":
        return self._replace(allocation=allocations[0], further=tuple(allocations[1:]))
