"""The paper's Lagrange multipliers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..problem.arrays import Array
from ..problem.instance import Instance
from ..proof.bound import Bound, StationDuals
from ..proof.certificate import Evaluation


@dataclass(frozen=True, eq=False, repr=False)
class Multipliers:
    """Multipliers of: maximise weighted bits - q * weighted energy, with the paper's names and signs.

    All but `nu` are non-negative. They need not be unique. Arrays have one entry an epoch.
    """

    q: float  # bit/J
    gamma: Array  # C1, bit/J: the battery is empty at the end of the epoch
    beta: Array  # C2, bit/J: it is full after the epoch's arrival; beta[0] is 0
    mu: Array  # C3, bit/J
    nu: Array  # C4, bit/J: minus the marginal cost of a drawn joule
    rho: float  # C5, weighted bit per bit
    psi: Array  # C6, bit per radiated joule
    eta: Array  # C8, (epochs, subcarriers), bit
    user_rho: Array  # C10, (users,), weighted bit per bit
    added: dict[str, Any] = field(default_factory=dict)  # of a variant's constraints, bit per unit of each

    def __repr__(self) -> str:
        return f"Multipliers(q={self.q:.6g}, rho={self.rho:.6g}, gamma, beta, mu, nu, psi, eta, user_rho)"


def as_in_the_paper(
    instance: Instance, duals: StationDuals, q: float, has_flows: bool, added: dict[str, Any]
) -> Multipliers:
    """The verifier's multipliers are for constraints in watts and bit/s, and the paper's for joules and bits."""
    station, seconds = duals.by_label, instance.durations
    beta = station["C2"].copy()
    if not has_flows:
        beta[0] = 0.0  # the first charge is a constant
    return Multipliers(
        q=q + 0.0,
        gamma=station["C1"],
        beta=beta,
        mu=station["C3"] / seconds,
        nu=station["C4"] / seconds,
        rho=station["C5"].item() / instance.horizon,
        psi=station["C6"] / seconds,
        eta=duals.subcarriers,
        user_rho=station["C10"] / instance.horizon,
        added=added,
    )


def by_name(evaluation: Evaluation, bound: Bound) -> dict[str, Any]:
    """Those of the added constraints: in the constraint's shape, or flat where a list of constraints has one name."""
    parts: dict[str, list[Array]] = {}
    for comparison, multiplier in zip(evaluation.constraints, bound.added, strict=True):
        parts.setdefault(comparison.name, []).append(multiplier)
    return {name: joined(group) for name, group in parts.items()}


def joined(parts: list[Array]) -> Array | float:
    if len(parts) > 1:
        return np.concatenate([np.ravel(part) for part in parts])
    return parts[0] if np.ndim(parts[0]) else float(parts[0])
