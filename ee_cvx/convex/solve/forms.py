"""New forms from a model's: with slack, with some columns held, or with a reward in the objective.

Slack is one device with three uses. A master problem pays for it, while its few columns cannot meet the constraints.
Phase one minimises it, to prove that nothing can. And a check minimises it with someone's allocation held.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.arrays import Array
from ...proof.certificate import DENOMINATOR, NUMERATOR
from ...proof.form import ConicForm
from ..compile.scaling import Sizes
from ..links import spread
from .column_generation.local_rows import masks_of

LAST_RESORT = 10.0  # the cost of slack that should be used only if no other will do


class Scaled(NamedTuple):
    """A form, and the sizes of its columns and rows."""

    form: ConicForm
    sizes: Sizes


class Slack(NamedTuple):
    """More columns for a form, and the cost of each. One unit changes a row by about that row's size."""

    columns: sparse.csr_array
    cost: Array

    def beside(self, other: "Slack") -> "Slack":
        return Slack(sparse.hstack([self.columns, other.columns], format="csr"), np.append(self.cost, other.cost))


def slack_in_rows(form: ConicForm, sizes: Sizes, rows: Array, cost: Array | float) -> Slack:
    """A column that raises each of these rows, and one that lowers each of them that is no inequality."""
    two_sided = np.flatnonzero(~np.isin(rows, form.cones.nonneg))
    which = np.append(np.arange(len(rows)), two_sided)
    signs = np.append(np.ones(len(rows)), -np.ones(len(two_sided)))
    columns = spread(rows[which], signs * sizes.rows[rows[which]], len(sizes.rows))
    return Slack(columns, np.broadcast_to(cost, rows.shape)[which])


def slack_in_totals(form: ConicForm, sizes: Sizes) -> Slack:
    """A column that adds to each rate and to each transmit power. Its cost is its epoch's part of the time."""
    totals, instance = slice(1, form.others.start), form.stations[0].instance
    time = instance.durations / instance.horizon
    cost = [time.repeat(station.instance.cnr.shape[2]) for station in form.stations] + [time] * len(form.stations)
    return Slack(sparse.csr_array(form.matrix[:, totals] * sizes.columns[totals]), np.concatenate(cost))


def slack_in_all_cones(form: ConicForm, sizes: Sizes) -> Slack:
    """One column that leads into every cone that has an interior, but for the masks, which a power of zero meets."""
    cones, inward = form.cones, np.zeros(len(sizes.rows))
    for rows in (cones.nonneg, cones.first, cones.second, cones.exp[:, 1:], *(m.diagonal() for m in cones.psd)):
        inward[rows] = sizes.rows[rows]
    x, y, z = cones.exp.T
    inward[x] = sizes.rows[y] * (np.log(sizes.rows[z] / sizes.rows[y]) - 1)
    inward[masks_of(form)] = 0.0
    return Slack(sparse.csr_array(inward[:, None]), np.array([LAST_RESORT]))


def with_slack(form: ConicForm, sizes: Sizes, slack: Slack, signed: bool = True) -> Scaled:
    """The form with the slack as more columns, not negative if `signed`, and minus their cost as its objective."""
    (height, width), count = form.matrix.shape, len(slack.cost)
    objective = sparse.lil_array((2, width + count))
    objective[NUMERATOR, width:], objective[DENOMINATOR, 0] = -slack.cost, 1.0
    constraints = sparse.hstack([form.matrix, slack.columns], format="csr")[2:]
    signs = sparse.eye_array(count if signed else 0, width + count, k=width)
    no_links = [sparse.csr_array((rows, form.links.shape[1])) for rows in (2, signs.shape[0])]
    relaxed = ConicForm(
        form.stations,
        sparse.vstack([objective, constraints, signs], format="csr"),
        sparse.vstack([no_links[0], form.links[2:], no_links[1]], format="csr"),
        form.cones._replace(nonneg=np.append(form.cones.nonneg, height + np.arange(signs.shape[0]))),
    )
    rows = np.concatenate((np.ones(2), sizes.rows[2:], np.ones(signs.shape[0])))
    return Scaled(relaxed, Sizes(np.append(sizes.columns, np.ones(count)), rows, sizes.power))


def holding(form: ConicForm, values: Array, links: Array, is_held: Array) -> tuple[ConicForm, Array]:
    """The form with all links, and the columns that are held, in its constants; and the columns that are still free.

    It has no stations any more. A linear row that has no free column is no constraint any more, be it met or not.
    """
    terms = abs(form.matrix)
    cones = without_rows(form, np.flatnonzero(terms @ ~is_held == 0)).cones
    free = np.flatnonzero(~is_held & (terms.sum(axis=0) > 0))
    constants = sparse.csr_array(form.at(values * is_held, links)[:, None])
    matrix = sparse.hstack([constants, form.matrix[:, free]], format="csr")
    return ConicForm((), matrix, sparse.csr_array((matrix.shape[0], 0)), cones), free


def without_rows(form: ConicForm, rows: Array) -> ConicForm:
    """These linear rows stay where they are, but lie in no cone."""
    is_kept, cones = np.ones(form.matrix.shape[0], bool), form.cones
    is_kept[rows] = False
    return form._replace(
        cones=cones._replace(zero=cones.zero[is_kept[cones.zero]], nonneg=cones.nonneg[is_kept[cones.nonneg]])
    )


def with_room(form: ConicForm, rows: Array, room: Array) -> ConicForm:
    """With the linear rows moved so that a point meets them, at which they have the values `rows`.

    room: for each row, the slack that an inequality is given besides, so that the solver finds an interior.
    """
    change = np.zeros(len(rows))
    change[form.cones.nonneg] = (room + np.maximum(-rows, 0.0))[form.cones.nonneg]
    change[form.cones.zero] = -rows[form.cones.zero]
    changed = np.flatnonzero(change)
    added = sparse.csr_array((change[changed], (changed, np.zeros_like(changed))), form.matrix.shape)
    return form._replace(matrix=form.matrix + added)


def with_reward(form: ConicForm, reward: Array) -> ConicForm:
    """reward: one number for each column, which is added to the numerator's."""
    columns = np.flatnonzero(reward)
    added = sparse.csr_array((reward[columns], (np.full_like(columns, NUMERATOR), columns)), form.matrix.shape)
    return form._replace(matrix=form.matrix + added)
