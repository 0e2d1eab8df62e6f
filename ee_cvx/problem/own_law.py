"""A user's own rate law, which is known only by its values.

It is tabulated once on a grid of powers, and checked there. Every later value is checked against its neighbours too.
Between those points concavity is an assumption, on which the bounds of `chords.py` rest.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import chords
from .arrays import Array, best_user
from .errors import InputError, brief
from .instance import Instance
from .rates import TINY_PRICE, BestPower
from .system import transmit_ceiling

_GRID = (1e-10, 1e6)  # times max_transmit_power. With a small share, a link radiates far more than that cap
_TABLE_ENTRIES = 2.5e6  # the grid is as fine as this allows, within the next two limits
_FEWEST_POINTS, _MOST_POINTS = 24, 160
_HIGHEST = 1e12  # times max_transmit_power: a link with more has next to no share, and counts as if it had this
_DENT = 1e-9  # of a value: a smaller dent in the law is not a fault
_ACCURACY = 3e-10  # of a value: the search for the best power ends when its bound is this tight
_MOST_STEPS = 60
_PRUNING_STEPS = 3  # in which links that cannot win their subcarrier are set aside
_SMOOTH_STEPS = 8  # that nearly always do for a smooth law. After them, every other step looks for a kink
_NATS_PER_BIT = math.log(2)
_AROUND = np.arange(-2, 3)[:, None]


def sample_of(function: Callable[[Array], Any], instance: Instance) -> Array | None:
    """A law's values at a few powers, by which a change in it shows. None if it has none yet."""
    cap, shape = transmit_ceiling(instance.system), instance.cnr.shape
    try:
        with np.errstate(all="ignore"):
            return np.array([function(np.full(shape, part * cap)) for part in (1e-6, 1e-3, 1.0)], float)
    except Exception:  # the user's code may raise anything. If it still does at the solve, that is reported there
        return None


class OwnLaw:
    """function: from watts to bit/s/Hz, both of shape (epochs, subcarriers, users).

    first_epoch, station: the number of the instance's first epoch, and its name among several, for messages.
    grid, table: some watts from zero up, and a row of every link's nats for each.
    """

    def __init__(
        self, function: Callable[[Array], Any], instance: Instance, first_epoch: int = 0, station: str | None = None
    ) -> None:
        self.what = "the rate law" if station is None else f"the rate law of station {station!r}"
        self.function, self.shape, self.first_epoch = function, instance.cnr.shape, first_epoch
        cap, size = transmit_ceiling(instance.system), instance.cnr.size
        count = int(np.clip(_TABLE_ENTRIES / size, _FEWEST_POINTS, _MOST_POINTS))
        self.grid, self.highest = np.append(0.0, cap * np.geomspace(*_GRID, count)), _HIGHEST * cap
        self.table = np.empty((len(self.grid), size))
        for row, watts in zip(self.table, self.grid, strict=True):
            row[:] = self._values(np.full(self.shape, watts))

        # log2(1 + x) is rounded to 1e-16 however small x is, and a difference of such terms to more.
        # A law that is some factor times that has that factor in its rounding too.
        at_cap, at_most = (np.abs(self.table[n]).max() for n in (self.grid.searchsorted(cap), -1))
        self.noise = float(np.clip(1e-6 * at_most, 4e-15, max(1e-12, 1e-14 * at_cap)))
        self._require_zero_at_zero()
        self.table[0] = 0.0
        for links in np.array_split(np.arange(size), 1 + self.table.size // 100_000):
            self._require_concave(links, self.grid[:, None], self.table[:, links[0] : links[-1] + 1])
        self._require_links_apart()
        # Where the law is lost in rounding, a chord may be flatter than a later one. It then takes the later slope.
        self._slopes = np.diff(self.table, axis=0).clip(0) / np.diff(self.grid)[:, None]
        for n in reversed(range(count - 1)):
            np.maximum(self._slopes[n], self._slopes[n + 1], out=self._slopes[n])
        self.last_slope = self._slopes[-1].reshape(self.shape)

    def nats(self, watts: Array) -> Array:
        every_link = np.arange(self.table.shape[1])
        return self.nats_at(every_link, np.broadcast_to(watts, self.shape).ravel()).reshape(self.shape)

    def nats_at(self, links: Array, watts: Array) -> Array:
        watts = np.minimum(watts, self.highest)
        nats = np.where(watts > 0, self._values_at(links, watts), 0.0)
        above = self.grid.searchsorted(watts)
        rows = (above + np.array([[-2], [-1], [0], [1]])).clip(0, len(self.grid) - 1)
        points, values = self.grid.take(rows), self.table.take(rows * self.table.shape[1] + links)
        is_beyond = above == len(self.grid)
        points[2:, is_beyond], values[2:, is_beyond] = watts[is_beyond], nats[is_beyond]
        self._require_concave(links, np.insert(points, 2, watts, axis=0), np.insert(values, 2, nats, axis=0))
        return np.maximum(nats, 0.0)

    def slope(self, watts: Array) -> Array:
        step = 1e-6 * np.maximum(watts, self.grid[1])
        return (self.nats(watts + step) - self.nats(watts)) / step

    def best(self, per_nat: Array, per_watt: Array, per_share: Array | None = None, accuracy: float = 0.0) -> BestPower:
        """From the five points of the grid around each link's best, add points until its bound is tight."""
        per_nat = np.broadcast_to(per_nat, self.shape).ravel()
        per_watt = np.broadcast_to(np.maximum(per_watt, TINY_PRICE), self.shape).ravel()
        price = per_watt / np.maximum(per_nat, 1e-60 * per_watt)  # of a watt, in nats
        best_row, watts, least, most = self._on_the_grid(price)
        tilt = np.zeros(len(price))

        def can_win() -> Array:
            """Whether a link's benefit may be above zero, and above what its subcarrier's other links surely reach."""
            if per_share is None:
                return most > least
            reached = np.maximum(best_user((per_nat * least).reshape(self.shape) + per_share), 0.0)
            return ((per_nat * most).reshape(self.shape) + per_share > reached[..., None]).ravel()

        links = np.flatnonzero(can_win())
        rows = (best_row[links] + _AROUND).clip(0, len(self.grid) - 1)
        points, nats = self.grid.take(rows), self.table.take(rows * len(price) + links)
        for step in range(_MOST_STEPS):
            gains = nats - price[links] * points
            peak = chords.peak(points, gains, may_be_smooth=step < _SMOOTH_STEPS or step % 2 == 1)
            watts[links], least[links], most[links] = points[2], gains[2], gains[2] + peak.excess
            tilt[links] = price[links] / np.where(peak.curvature > 0, peak.curvature, np.inf)
            is_open = peak.excess > max(accuracy, _ACCURACY) * nats[3]
            if step < _PRUNING_STEPS:
                is_open &= can_win()[links]
            if not is_open.any():
                break
            still = np.flatnonzero(is_open)
            links, new, best_gain = links[still], peak.next_point[still], gains[2, still]
            points, nats = points.take(still, axis=1), nats.take(still, axis=1)
            at_new, is_right = self._values_at(links, new), new > points[2]
            points, nats = chords.inserted(points, new, is_right), chords.inserted(nats, at_new, is_right)
            self._require_concave(links, points, nats)
            best_is_fourth = is_right == (at_new - price[links] * new > best_gain)
            points, nats = (np.where(best_is_fourth, six[1:], six[:-1]) for six in (points, nats))
        return BestPower(*(part.reshape(self.shape) for part in (watts, per_nat * most, tilt)))

    def _on_the_grid(self, price: Array) -> tuple[Array, Array, Array, Array]:
        """For each link: the best row, by bisection on the slopes; its watts; and two bounds on nats - price * watts.

        The upper bound extends the chord on each side of that row over the interval on the other side.
        """
        count, links = len(price), np.arange(len(price))
        row, last = np.zeros(count, np.int64), len(self.grid) - 1
        for jump in 2 ** np.arange(last.bit_length())[::-1]:
            further = np.minimum(row + jump, last)
            row = np.where(self._slopes.take((further - 1) * count + links) > price, further, row)
        watts = self.grid.take(row)
        least = self.table.take(row * count + links) - price * watts
        rise = self._slopes.take(np.maximum(row - 1, 0) * count + links) - price
        fall = price - self._slopes.take(np.minimum(row, last - 1) * count + links)
        widths = np.diff(self.grid, prepend=0.0, append=self.grid[-1])
        excess = np.maximum(rise * widths.take(row + 1), fall * widths.take(row))
        # No chord ends at zero, but the law is no higher on the first interval than at its end.
        return row, watts, least, least + np.where(row == 0, self.table[1].clip(0), excess)

    def _values_at(self, links: Array, watts: Array) -> Array:
        whole = np.zeros(self.table.shape[1])
        whole[links] = watts
        return self._values(whole.reshape(self.shape))[links]

    def _values(self, watts: Array) -> Array:
        """In nats, flat."""
        try:
            with np.errstate(all="ignore"):
                returned = self.function(watts.copy())  # it may work in place
        except Exception as error:
            error.add_note(
                f"This is in {self.what}, given {watts.min():.3g} to {watts.max():.3g} W of shape {self.shape}. A law "
                "must take any watts from 0 up: with a small share, a link radiates far more than max_transmit_power"
            )
            raise
        bits = np.asarray(returned) if isinstance(returned, np.ndarray | list | float | int) else None
        if bits is None or bits.dtype.kind not in "fiu":
            raise InputError(f"{self.what} must return a NumPy array of real numbers, got {brief(returned)}")
        if bits.shape != self.shape:
            hint = ". Online, pick an array's row with model.epochs" if self.shape[0] == 1 and bits.ndim == 3 else ""
            raise InputError(f"{self.what} must return the shape of its watts, {self.shape}, got {bits.shape}{hint}")
        if bits.dtype.kind == "f" and bits.dtype.itemsize < 8:
            raise InputError(f"{self.what} returns {bits.dtype}, which is too coarse for a proof; use float64")
        bits = bits.ravel()
        if not np.isfinite(bits).all():
            link = int(np.argmin(np.isfinite(bits)))
            raise InputError(f"{self.what} is {bits[link]} {self._place(link, watts.flat[link])}")
        return bits * _NATS_PER_BIT

    def _place(self, link: int, watts: float) -> str:
        epoch, subcarrier, user = np.unravel_index(link, self.shape)
        return f"at {watts:.6g} W in epoch {self.first_epoch + epoch}, subcarrier {subcarrier}, user {user}"

    def _require_zero_at_zero(self) -> None:
        link = int(np.abs(self.table[0]).argmax())
        if abs(self.table[0, link]) > self.noise:
            bits = self.table[0, link] / _NATS_PER_BIT
            raise InputError(f"{self.what} must be zero at zero, but is {bits:.6g} bit/s/Hz {self._place(link, 0)}")

    def _require_concave(self, links: Array, points: Array, values: Array) -> None:
        """And not falling. Both arrays have a column for each link, with the points in rising order."""
        allowed = self.noise + _DENT * np.abs(values[1:])
        faults = (
            (-np.diff(values, axis=0), allowed, "falls", "less than at a lower power"),
            (chords.shortfall_from_chords(points, values), allowed[:-1], "is not concave", "below a chord"),
        )
        for amount, tolerance, fault, meaning in faults:
            if (is_fault := amount > tolerance).any():
                row, n = np.unravel_index(np.where(is_fault, amount, 0.0).argmax(), amount.shape)
                place = self._place(links[n], np.broadcast_to(points, values.shape)[row + 1, n])
                bits = amount[row, n] / _NATS_PER_BIT
                raise InputError(f"{self.what} {fault} {place}: it is {bits:.3g} bit/s/Hz {meaning}")

    def _require_links_apart(self) -> None:
        """With every link at a point of the grid of its own, each must still have the value that the table has."""
        links, rng = np.arange(self.table.shape[1]), np.random.default_rng(0)
        for _ in range(3):
            rows = rng.integers(len(self.grid), size=len(links))
            found, expected = self._values(self.grid[rows].reshape(self.shape)), self.table[rows, links]
            if (differs := np.abs(found - expected) > self.noise + _DENT * np.abs(expected)).any():
                link = int(differs.argmax())
                raise InputError(
                    f"{self.what} gives two values {self._place(link, self.grid[rows[link]])}. A link's rate must "
                    "depend on its own watts alone: interference between links is not convex"
                )
