"""Several futures of one run as one conic form, with the past held and the present epoch in common.

The variant is compiled on the whole horizon, exactly as it is offline, so a ramp, a budget or a queue needs no notion
of state. Each branch is a copy of its rows, with arrivals of its own, and with its columns mapped into the joint form:

    a past epoch's     become constants, at what happened. The variant's own variables stay free there.
    the present's      are the same for all branches.
    a later epoch's    are the branch's own. The joint station has those of one branch after another.

The limits are soft, at a high price, since the past or a forecast may have put one out of reach.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...convex.compile.compiled import CompiledModel
from ...convex.compile.scaling import Sizes, constants
from ...convex.solve.forms import Scaled, slack_in_rows, with_reward, with_slack, without_rows
from ...problem.arrays import Array
from ...problem.own_law import OwnLaw
from ...proof.certificate import NUMERATOR
from ...proof.cones import Cones
from ...proof.form import Columns, ConicForm, Station, placed

_PRICE, _CAUTIOUS_PRICE = 100.0, 10.0  # of missing a limit by its own size, relative to the objective
_BATTERY_FIRST = 1e-4  # of the objective, for the grid's draw at present if that went on throughout: it breaks ties


class Branch(NamedTuple):
    """One future. A cautious one counts only for its limits."""

    arrivals: Array  # joules, in the later epochs
    gain: float = 1.0  # a factor on their channels
    is_cautious: bool = False


class Map(NamedTuple):
    """A branch's columns are `columns` @ the joint form's. Its links are `links` @ the joint form's, + `held_links`."""

    columns: sparse.csr_array
    links: sparse.csr_array
    held_links: Array


class Joint(NamedTuple):
    """`soft` is the problem to solve.

    `exact` has the true objective, and no slack. Both begin with the first branch.
    """

    soft: Scaled
    exact: ConicForm
    first: Map


def joined(model: CompiledModel, branches: Sequence[Branch], past: dict[str, Array], charge: float | None) -> Joint:
    """model: of an instance that forbids overflow, so that every arrival has a row, which here may spill.

    past: the earlier epochs' quantities, by name. charge: the battery's now, unless the plan may add to it.
    """
    now, form, (height, width) = len(past["transmit"]), model.form, model.form.matrix.shape
    station, later = _joint_station(form.stations[0], branches, now), len(model.instance.durations) - now - 1
    first_own = station.columns.stored.stop + (width - form.columns.stored.stop) * np.arange(len(branches) + 1)
    of_arrivals, column_sizes = model.station_rows("no spill"), np.ones(first_own[-1])
    cones = form.cones._replace(
        zero=np.setdiff1d(form.cones.zero, of_arrivals), nonneg=np.append(form.cones.nonneg, of_arrivals)
    )

    maps, matrices, links = [], [], []
    prices, soft = np.zeros((len(branches), height)), _soft_rows(model, now)
    for n, branch in enumerate(branches):
        epochs = np.append(0, 1 + n * later + np.arange(later))
        maps.append(mapping := _map(form, station, epochs, past, charge, first_own[n], first_own[-1]))
        source, target = mapping.columns[:, 1:].nonzero()
        column_sizes[1 + target] = model.sizes.columns[source]
        added = form.links @ mapping.held_links if form.links.shape[1] else np.zeros(height)
        added[of_arrivals[now + 1 :]] += branch.arrivals - model.instance.arrivals[now + 1 :]
        added_constants = sparse.csr_array(added[:, None]) @ sparse.eye_array(1, first_own[-1])
        matrices.append(form.matrix @ mapping.columns + added_constants)
        links.append(form.links @ mapping.links if form.links.shape[1] else form.links)
        prices[n, soft] = _CAUTIOUS_PRICE if branch.is_cautious else _PRICE

    averaging = _with_mean_objective(branches, height)
    stacked = [sparse.csr_array(averaging @ sparse.vstack(part, format="csr")) for part in (matrices, links)]
    for matrix in stacked:
        matrix.eliminate_zeros()
        matrix.sort_indices()
    joint = ConicForm((station,), stacked[0], stacked[1], _repeated(cones, height, len(branches)))
    sizes = Sizes(column_sizes, np.tile(model.sizes.rows, len(branches)), model.sizes.power)
    return Joint(_softened(joint, sizes, prices.ravel(), len(model.instance.durations)), joint, maps[0])


def _joint_station(station: Station, branches: Sequence[Branch], now: int) -> Station:
    """The present epoch, and then each branch's later ones. A weaker channel is the law at fewer watts."""
    whole, later = station.instance, len(station.instance.durations) - now - 1
    epochs = np.append(now, np.tile(np.arange(now + 1, now + 1 + later), len(branches)))
    gains = np.append(1.0, np.repeat([branch.gain for branch in branches], later))[:, None, None]
    instance = dataclasses.replace(
        whole, durations=whole.durations[epochs], arrivals=whole.arrivals[epochs], cnr=gains * whole.cnr[epochs]
    )
    if not isinstance(own_law := station.own_law, OwnLaw):
        return placed([(None, instance, None)])[0]

    def law(watts: Array) -> Array:
        before = np.concatenate([np.zeros((now, *watts.shape[1:])), watts[:1]])
        ahead = np.split((gains * watts)[1:], len(branches))
        bits = [own_law.function(np.concatenate([before, of_branch])) for of_branch in ahead]
        return np.concatenate([bits[0][now : now + 1], *(of_branch[now + 1 :] for of_branch in bits)])

    return placed([(None, instance, OwnLaw(law, instance, now))])[0]


def _map(
    form: ConicForm,
    joint: Station,
    epochs: Array,
    past: dict[str, Array],
    charge: float | None,
    first_own: int,
    width: int,
) -> Map:
    """epochs: the joint station's for the branch's, from the present on.

    first_own: the joint column of its first own.
    """
    (own,), now, count = form.stations, len(past["transmit"]), form.matrix.shape[1]

    def by_epoch(station: Station, part: slice) -> Array:
        return np.arange(part.start, part.stop).reshape(len(station.instance.durations), -1)

    target, factor = np.zeros(count, int), np.ones(count)  # a held column is its value times the constant
    for name, ours, theirs in list(zip(Columns._fields, own.columns, joint.columns, strict=True))[1:]:
        columns = by_epoch(own, ours)
        factor[columns[:now].ravel()] = past[name].ravel()
        target[columns[now:]] = by_epoch(joint, theirs)[epochs]
    if charge is not None:
        target[own.columns.stored.start + now], factor[own.columns.stored.start + now] = 0, charge
    target[own.columns.stored.stop :] = first_own + np.arange(count - own.columns.stored.stop)

    held = np.zeros(own.links.stop)
    own.share_and_power(held)[:, :now] = past["share"], past["power"]
    source = own.share_and_power(np.arange(own.links.stop))[:, now:].ravel()
    moved = joint.share_and_power(np.arange(joint.links.stop))[:, epochs].ravel()
    links = sparse.csr_array((np.ones(len(source)), (source, moved)), (own.links.stop, joint.links.stop))
    return Map(sparse.csr_array((factor, (np.arange(count), target)), (count, width)), links, held)


def _soft_rows(model: CompiledModel, now: int) -> Array:
    """The limits; and the past's energy balance, which holds its flows, and is met only by the epochs' means."""
    rows = [model.constraint_rows, model.station_rows("C3", "C5", "C10")]
    of_epochs = model.labelled[0]
    rows += [of_epochs["C4"].rows[:now], of_epochs["battery"].rows[:now], of_epochs["no spill"].rows[: now + 1]]
    return np.concatenate(rows)


def _repeated(cones: Cones, height: int, count: int) -> Cones:
    """For so many copies of `height` rows, one after another."""

    def copies(numbers: Array, step: int) -> Array:
        return np.concatenate([numbers + n * step for n in range(count)])

    rows = {name: copies(getattr(cones, name), height) for name in ("zero", "nonneg", "first", "second", "tail", "exp")}
    psd = tuple(matrix + n * height for n in range(count) for matrix in cones.psd)
    return Cones(alpha=np.tile(cones.alpha, count), owner=copies(cones.owner, len(cones.first)), psd=psd, **rows)


def _with_mean_objective(branches: Sequence[Branch], height: int) -> sparse.csr_array:
    """The matrix that keeps all rows, but makes the first two the branches' mean numerator and denominator."""
    counted, every = height * np.flatnonzero([not branch.is_cautious for branch in branches]), height * len(branches)
    rows = np.concatenate((np.repeat([0, 1], len(counted)), np.arange(2, every)))
    columns = np.concatenate((counted, counted + 1, np.arange(2, every)))
    return sparse.csr_array((np.where(rows < 2, 1 / len(counted), 1.0), (rows, columns)), (every, every))


def _softened(form: ConicForm, sizes: Sizes, prices: Array, epochs: int) -> Scaled:
    """Without the rows that are wholly of the past, and with slack at these prices in the others."""
    has_links, has_columns = np.diff(form.links.indptr) > 0, np.diff(form.matrix[:, 1:].indptr) > 0
    is_open = has_links | has_columns
    is_met_by_silence = has_links & (constants(form) == 0)  # as a mask is, to which every column keeps by itself
    rows = np.flatnonzero((prices > 0) & is_open & ~is_met_by_silence)
    slack = slack_in_rows(form, sizes, rows, prices[rows])
    relaxed, more = with_slack(without_rows(form, np.flatnonzero(~is_open)), sizes, slack)

    objective = sparse.hstack([form.matrix[:2], sparse.csr_array((2, len(slack.cost)))])
    matrix = sparse.vstack([objective, relaxed.matrix[2:]], format="csr")
    links = sparse.vstack([form.links[:2], relaxed.links[2:]], format="csr")
    reward, grid = np.append(np.zeros(len(sizes.columns)), -slack.cost), form.columns.grid.start
    reward[grid] = -_BATTERY_FIRST / (epochs * sizes.columns[grid])
    soft = with_reward(relaxed._replace(matrix=matrix, links=links), sizes.rows[NUMERATOR] * reward)
    return Scaled(soft, more._replace(rows=np.append(sizes.rows[:2], more.rows[2:])))
