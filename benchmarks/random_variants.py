"""Random variants, each written in several equivalent ways.

`python benchmarks/random_variants.py [CASES] [--bundles]`.
"""

import argparse
import collections
import functools
import time

import loky
from generators.writings import (
    FAMILIES,
    WRITINGS,
    fairness,
    outcomes,
    queue,
    side_link,
)

FAMILIES += (side_link, fairness, queue)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="?", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--bundles", action="store_true", help="force bundles on")
    options, counts, began = parser.parse_args(), collections.Counter(), time.perf_counter()
    seeds = range(options.first, options.first + options.cases // WRITINGS)
    for found in loky.get_reusable_executor().map(functools.partial(outcomes, bundles=options.bundles), seeds):
        for outcome, story in found:
            counts[outcome] += 1
            if outcome in ("unproven", "wrong"):
                print(outcome, story, flush=True)
    print(dict(counts), f"in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
