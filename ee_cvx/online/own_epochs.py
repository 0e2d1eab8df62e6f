"""Which epoch each entry of a variant's own variables belongs to, whatever their shapes.

An entry belongs to epoch j if the constraints and flows tie it to that epoch alone, as `bought[n, j] >= grid_draw[j]`
does. It may then change within the epoch. One that is tied to several epochs, as a peak is, has one value for the run.
"""

import numpy as np
from scipy import sparse

from ..convex.additions.variant import Variant
from ..convex.compile.compiler import compile_variant
from ..problem.arrays import Array
from ..proof.cones import Cones
from .entry_epochs import NO_EPOCH


def own_epochs(variant: Variant) -> list[Array | None]:
    """For each own variable, the epochs of its entries; or None, if it cannot change within an epoch."""
    model, epochs = compile_variant(variant), np.arange(len(variant.instance.durations))
    assert model.for_verifier is not None
    added, columns = model.for_verifier.added, model.form.columns
    (height, width), first_link = added.rows.shape, len(added.sizes)

    # A column, or a row, spans the epochs from `first` to `last`. It has none while first > last.
    first, last = np.full(width, len(epochs)), np.full(width, NO_EPOCH)
    links = np.arange(first_link, width - 2).reshape(2, -1)
    for known in (*(np.arange(width)[part] for part in columns[1:]), *links):
        first[known] = last[known] = epochs.repeat(len(known) // len(epochs))
    first[-2:], last[-2:] = 0, epochs[-1]  # the bits and the energy

    # A flow's row is tied to its epoch's consumption. The objective ties nothing, and the rows of a cone are one.
    consumed = sparse.eye_array(len(epochs), width, k=columns.transmit.start)
    flows = [abs(rows) + consumed for place, rows in added.flows[0].rows.items() if place != "capacity"]
    terms = sparse.coo_array(sparse.vstack([_by_cone(added.cones, height) @ abs(added.rows), *flows]))
    row, column = terms.row[terms.data != 0], terms.col[terms.data != 0]
    while True:
        row_first, row_last = np.full(terms.shape[0], len(epochs)), np.full(terms.shape[0], NO_EPOCH)
        np.minimum.at(row_first, row, first[column])
        np.maximum.at(row_last, row, last[column])
        is_new = (row_first == row_last)[row] & (first > last)[column] & (column > 0)
        if not is_new.any():
            break
        np.minimum.at(first, column[is_new], row_first[row[is_new]])
        np.maximum.at(last, column[is_new], row_last[row[is_new]])

    found: list[Array | None] = []
    for own in model.own_columns:
        changes = (first[own] == last[own]).any() and not (first[own] < last[own]).any()
        found.append(np.asarray(last[own]) if changes else None)
    return found


def _by_cone(cones: Cones, height: int) -> sparse.csr_array:
    """The matrix that adds up the rows of each cone, and leaves out those that lie in none."""
    leader = np.arange(height)
    leader[cones.second], leader[cones.tail] = cones.first, cones.first[cones.owner]
    leader[cones.exp] = cones.exp[:, :1]
    for rows in cones.psd:
        leader[rows] = rows[0, 0]
    return sparse.csr_array((cones.in_any(height).astype(float), (leader, np.arange(height))), (height, height))
