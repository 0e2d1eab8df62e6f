"""The verdicts on random variants, by `generators/properties.py`. `python benchmarks/verdicts.py [CASES]`.

With `--extended`, the cases also have rate laws, several stations, a least ratio and complex variables.
"""

import argparse
import collections
import functools
import time

import loky
from generators.properties import outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="?", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    parser.add_argument("--extended", action="store_true", help="with laws, stations, ratios and complex variables")
    options, counts, began = parser.parse_args(), collections.Counter(), time.perf_counter()
    for found, story in loky.get_reusable_executor(options.workers).map(
        functools.partial(outcome, extended=options.extended), range(options.first, options.first + options.cases)
    ):
        counts[found] += 1
        if found in ("unproven", "broken"):
            print(found, story, flush=True)
    print(dict(counts), f"in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
