"""Random variants, each written in several equivalent ways.

A verdict is wrong if it differs from the judge's, or if NumPy finds the variant's limit missed. The judge is the fast
path where the variant equals a built-in limit. Otherwise it is the same variant written plainly, with one cone a link.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import ee_cvx as ee
from ee_cvx.scenario.stress import awkward_instance

WRITINGS = 4  # of each variant


class Family(NamedTuple):
    """`writings` take the model and two units, u and v. `judge` is an instance for the fast path."""

    instance: ee.Instance
    writings: dict[str, Callable[..., Any]]
    judge: ee.Instance | None = None
    missed: Callable[[ee.Solution], float] = lambda solution: 0.0


def _own(x, **attributes):
    return cp.Variable(x.shape, **attributes)


# x <= top, for a convex x >= 0.
CEILINGS = {
    "plain": lambda x, top, u, v: u * x <= u * top,
    "own": lambda x, top, u, v: [u * x <= u * v * (y := _own(x)), y <= top / v],
    "bounds": lambda x, top, u, v: u * x <= u * v * _own(x, bounds=[0, top / v]),
    "max": lambda x, top, u, v: u * cp.max(v * (x - top)) <= 0,
    "pos": lambda x, top, u, v: cp.sum(cp.pos(u * x - u * top)) <= 0,
    "norm": lambda x, top, u, v: cp.norm(u * cp.pos(cp.vec(x, order="C")) / top, "inf") <= u,
    "square": lambda x, top, u, v: cp.square(cp.pos(u * x)) <= (u * top) ** 2,
    "power": lambda x, top, u, v: [x <= v * (y := _own(x, nonneg=True)), cp.power(y, 2.7183) <= (top / v) ** 2.7183],
    "exp": lambda x, top, u, v: u * cp.exp(x / top) <= u * np.e,
    "log": lambda x, top, u, v: cp.log(u * (2 * top - x)) >= np.log(u * top),
    "sqrt": lambda x, top, u, v: cp.sqrt(u * (2 * top - x)) >= np.sqrt(u * top),
    "cone": lambda x, top, u, v: [
        x <= v * (y := cp.Variable()),
        cp.SOC(5 * u * top, u * v * cp.hstack([3 * y, 4 * y])),
    ],
    "matrix": lambda x, top, u, v: [x <= v * (y := cp.Variable()), cp.bmat([[u * top, v * y], [v * y, top / u]]) >> 0],
}
# r >= low, for a concave r.
FLOORS = {
    "plain": lambda r, low, u, v: u * r >= u * low,
    "own": lambda r, low, u, v: [u * r >= u * v * (y := _own(r)), y == low / v],
    "min": lambda r, low, u, v: cp.min(u * r) >= u * low,
    "log": lambda r, low, u, v: cp.log(u * r) >= np.log(u * low),
    "exp": lambda r, low, u, v: cp.exp(-r / low) * u <= u / np.e,
    "own exp": lambda r, low, u, v: [cp.exp(y := _own(r)) <= u * r, y >= np.log(u * low)],
    "delay": lambda r, low, u, v: v * cp.inv_pos(u * (r - 0.9 * low)) <= v / (0.1 * u * low),
    "sqrt": lambda r, low, u, v: cp.sqrt(u * r) >= np.sqrt(u * low),
    "mean": lambda r, low, u, v: [
        r >= v * (y := cp.Variable()),
        cp.geo_mean(cp.hstack([y, u])) >= np.sqrt(u * low / v),
    ],
    "exp cone": lambda r, low, u, v: [r >= v * (y := cp.Variable()), cp.ExpCone(u * np.log(low / v / u), u, y)],
}


def _limit(ways, quantity, limit):
    def write(model, u, v, way):
        model.add_constraint("limit", way(quantity(model), limit, u, v))

    return {name: functools.partial(write, way=way) for name, way in ways.items()}


def _with(instance, **fields):
    return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **fields))


def grid_cap(instance, best, rng):
    top = best.epochs.grid_draw.max() * rng.uniform(0.8, 1.05) or instance.system.circuit_power
    judge = _with(instance, max_grid_power=min(top, instance.system.max_grid_power))
    return Family(instance, _limit(CEILINGS, lambda m: m.grid_draw, top), judge)


def transmit_cap(instance, best, rng):
    top = best.epochs.transmit_power.max() * 10 ** rng.uniform(-2, 0)
    quantity = (lambda m: m.transmit_power) if rng.random() < 0.7 else (lambda m: cp.sum(m.power, axis=(1, 2)))
    return Family(instance, _limit(CEILINGS, quantity, top), _with(instance, max_transmit_power=top))


def mean_rate(instance, best, rng):
    low = max(best.users.rate.sum() * rng.uniform(0.9, 1.4), instance.system.min_rate)
    return Family(instance, _limit(FLOORS, lambda m: cp.sum(m.user_rates), low), _with(instance, min_rate=low))


def user_floors(instance, best, rng):
    low = best.users.rate.mean() * 10 ** rng.uniform(-2, 0)
    return Family(instance, _limit(FLOORS, lambda m: m.user_rates, low), None, lambda s: 1 - s.users.rate.min() / low)


def epoch_floors(instance, best, rng):
    low = best.epochs.rate.mean() * rng.uniform(0.1, 1)
    return Family(instance, _limit(FLOORS, lambda m: m.epoch_rates, low), None, lambda s: 1 - s.epochs.rate.min() / low)


def interference(instance, best, rng):
    leak = rng.exponential(size=instance.cnr.shape)
    top = (leak * best.allocation.power).sum(axis=(1, 2)).max() * 10 ** rng.uniform(-2, 0)
    ways = _limit(CEILINGS, lambda m: cp.sum(cp.multiply(leak, m.power), axis=(1, 2)), top)
    return Family(instance, ways, None, lambda s: (leak * s.allocation.power).sum(axis=(1, 2)).max() / top - 1)


def mask(instance, best, rng):
    tops = best.allocation.power.max() * 10 ** rng.choice([-9.0, -3, -1, -0.3, 0], instance.cnr.shape[1])[:, None]
    tops[0], tops = tops.max(), tops * np.ones(instance.cnr.shape)
    ways = {
        "plain": lambda m, u, v: u * m.power <= cp.multiply(u * tops, m.share),
        "ratio": lambda m, u, v: cp.multiply(u / tops, m.power) - u * m.share <= 0,
        "own": lambda m, u, v: [m.power <= v * (y := _own(m.power)), u * y <= cp.multiply(u * tops / v, m.share)],
    }
    ways = {name: lambda m, u, v, way=way: m.add_constraint("mask", way(m, u, v)) for name, way in ways.items()}
    return Family(instance, ways, None, lambda s: (s.allocation.power.sum(axis=2) / tops[..., 0]).max() - 1)


def smooth_grid(instance, best, rng):
    top = max(best.epochs.grid_draw.std(ddof=0), 0.01 * instance.system.circuit_power) * rng.uniform(0.05, 1)
    root = np.sqrt(len(instance.durations))
    ways = {
        "plain": lambda g, u, v: cp.std(u * g) <= u * top,
        "variance": lambda g, u, v: cp.var(u * g) <= (u * top) ** 2,
        "own": lambda g, u, v: [v * (y := _own(g)) == g - cp.mean(g), u * cp.norm(y) <= u * top * root / v],
        "centre": lambda g, u, v: cp.sum_squares(u * (g - v * cp.Variable())) <= (u * top * root) ** 2,
    }
    ways = {name: lambda m, u, v, way=way: m.add_constraint("c", way(m.grid_draw, u, v)) for name, way in ways.items()}
    return Family(instance, ways, None, lambda s: s.allocation.grid_draw.std() / top - 1)


def processor(instance, best, rng):
    """A job whose least energy is known. Without a harvest, that is so much more circuit power."""
    idle = _with(dataclasses.replace(instance, arrivals=0 * instance.arrivals), initial_energy=0, max_grid_power=1e9)
    watts = idle.system.circuit_power * rng.uniform(0.1, 2)
    joules = watts * idle.horizon

    def write(model, u, v, way):
        row, term = way(v * cp.Variable(nonneg=True), u)
        model.add_constraint("deadline", row)
        model.add_to_denominator("processor", joules * term)

    ways = {
        "plain": lambda f, u: (u * cp.inv_pos(f) <= u, cp.square(f)),
        "cube": lambda f, u: (cp.log(u * f) >= np.log(u), cp.power(u * f, 3) / u**3),
        "trade": lambda f, u: (f <= 1e6, (cp.inv_pos(u * f) * u + f) / 2),
        "kink": lambda f, u: (u * f >= u / 4, 1 + cp.abs(u * f - u) / u),
        "entropy": lambda f, u: (f <= 30, cp.kl_div(u * f, u) / u + 1),
        "huber": lambda f, u: (u * f >= u, cp.huber(u * f, 2 * u) / u**2),
    }
    ways = {name: functools.partial(write, way=way) for name, way in ways.items()}
    return Family(idle, ways, _with(idle, circuit_power=idle.system.circuit_power + watts))


def side_link(instance, best, rng):
    width, gain = (
        instance.system.bandwidth * rng.uniform(0.05, 1),
        10 ** rng.uniform(1, 4) / instance.system.circuit_power,
    )

    def write(model, u, v, way):
        rate, power = u * cp.Variable(nonneg=True), v * cp.Variable(nonneg=True)
        model.add_to_numerator("side bits", instance.horizon * rate)
        model.add_to_denominator("side energy", instance.horizon * power)
        model.add_constraint("ceiling", rate <= 30 * width)
        model.add_constraint("shannon", way(rate * np.log(2) / width, power))

    ways = {
        "plain": lambda nats, p: nats <= cp.log(1 + gain * p),
        "exp": lambda nats, p: cp.exp(nats) - 1 <= gain * p,
        "noise": lambda nats, p: nats <= cp.log(1e-13 + 1e-13 * gain * p) - np.log(1e-13),
        "entropy": lambda nats, p: nats <= -cp.rel_entr(1, 1 + gain * p),
    }
    return Family(instance, {name: functools.partial(write, way=way) for name, way in ways.items()})


def fairness(instance, best, rng):
    worth = instance.horizon * 10 ** rng.uniform(-1, 1.5)

    def own(model, u, v):
        model.add_constraint("least", u * model.user_rates >= u * v * (least := cp.Variable()))
        model.add_to_numerator("bonus", worth * v * least)

    ways = {
        "plain": lambda m, u, v: m.add_to_numerator("bonus", worth / u * cp.min(u * m.user_rates)),
        "smallest": lambda m, u, v: m.add_to_numerator("bonus", worth / u * cp.sum_smallest(u * m.user_rates, 1)),
        "own": own,
    }
    return Family(instance, ways)


def queue(instance, best, rng):
    arriving = best.users.rate.max() * rng.uniform(0.3, 1.1) * instance.durations
    room, user = arriving.sum() * rng.uniform(0.02, 0.5), int(best.users.rate.argmax())

    def write(model, u, v, way):
        served = u * cp.Variable(len(arriving), nonneg=True)
        model.add_constraint("served", served <= cp.multiply(instance.durations, model.rates[:, user]))
        model.add_constraint("queue", way(served, v * cp.Variable(len(arriving), nonneg=True)))

    ways = {
        "plain": lambda s, q: [q == cp.cumsum(arriving - s), q <= room],
        "steps": lambda s, q: [q >= np.eye(len(arriving), k=-1) @ q + arriving - s, cp.max(q) <= room],
        "direct": lambda s, q: [cp.cumsum(s) <= arriving.cumsum(), cp.cumsum(s) >= arriving.cumsum() - room],
    }
    return Family(instance, {name: functools.partial(write, way=way) for name, way in ways.items()})


FAMILIES = (grid_cap, transmit_cap, mean_rate, user_floors, epoch_floors, interference, mask, smooth_grid, processor)


def _instance(rng):
    """One in which something can be sent."""
    while True:
        seed, kind = int(rng.integers(2**31)), rng.choice(3, p=[0.4, 0.2, 0.4])
        scenario = ee.Scenario(users=3, subcarriers=8, horizon=1, harvest_rate=rng.uniform(3, 25))
        instance = scenario.draw(seed) if kind == 2 else awkward_instance(seed, badly_scaled=bool(kind))
        if (best := ee.solve(instance)).efficiency > 0:
            return instance, best


def _solved(instance, write, u, v, bundles):
    model = ee.OfflineModel(instance)
    write(model, u, v)
    return model.solve(bundles=bundles)


def outcomes(seed: int, bundles: bool = False) -> list[tuple[str, str]]:
    """For each writing of one variant: "optimal", "infeasible", "unproven" or "wrong", and a description."""
    rng, make = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    family, found = make(*_instance(rng), rng), []
    judge = ee.solve(family.judge) if family.judge else _solved(family.instance, family.writings["plain"], 1, 1, False)
    for name in np.resize(rng.permutation(list(family.writings)), WRITINGS):
        u, v = 10 ** rng.uniform(-9, 9, 2)
        solution = _solved(family.instance, family.writings[name], u, v, bundles)
        outcome = solution.status if solution.status in ("optimal", "infeasible") else "unproven"
        if judge.status not in ("optimal", "infeasible"):
            judge = solution
        if outcome != "unproven" and outcome != judge.status:
            outcome = "wrong"
        if outcome == "optimal":
            right = abs(solution.efficiency - judge.efficiency) <= 2e-6 * judge.efficiency and solution.gap <= 1e-6
            bounded = judge.efficiency * (1 - 1e-6) <= solution.upper_bound < np.inf
            outcome = "optimal" if right and bounded and family.missed(solution) <= 1e-5 else "wrong"
        story = f"seed {seed}, {make.__name__}, {name}, units {u:.0e} and {v:.0e}, {len(solution.attempts)} attempts"
        found.append((outcome, f"{story}: {solution.efficiency:.9g} against {judge}; {solution.message}"))
    return found
