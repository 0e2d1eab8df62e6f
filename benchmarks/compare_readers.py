"""The readers against earlier releases: nothing that one of them read rightly may now raise or differ.

`python benchmarks/compare_readers.py [--layouts N] [--seed S] [FOLDER ...]`, in a git checkout; a few minutes.

Generated layouts have a known right reading. The files in the tests and in each FOLDER have none, so each is read with
many sets of arguments, and every reading of a release that today's code does not repeat is listed.
"""

import argparse
import collections
import itertools
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from generators.layouts import (
    NAMES,
    layout,
)

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("7882403", "d70afe8", "8e85e77")
NAMES += ["Roof", "Home solar", "Inverter 1", "Wind turbine", "Solar to grid", "E_Grid", "yield"]


def generated(folder: Path, count: int, seed: int) -> list[dict]:
    cases, rng = [], random.Random(seed)
    for n in range(count):
        text, options, right = layout(rng)
        (path := folder / f"{n}.csv").write_text(text, encoding="utf-8")
        cases.append({"path": str(path), "options": options, "right": right})
    for n, sizes in enumerate(itertools.product((1, 2), (1, 3), (1, 4))):  # arrays, with axes of length one
        gains = np.arange(1.0, 1 + np.prod(sizes)).reshape(sizes)
        trimmed = gains[..., 0] if sizes[2] == 1 else gains
        for form, array in enumerate([gains, trimmed, gains[None], gains[:, None], gains[..., None]]):
            np.save(path := folder / f"{n}-{form}.npy", array)
            options = {"axes": "epoch,subcarrier,user", "kind": "gain", "noise_power": 1}
            cases.append({"path": str(path), "options": options, "right": [gains.sum(), *sizes]})
    return cases


def stored(folders: list[Path]) -> list[dict]:
    """Each file with each likely set of arguments, and with some of its headers as the column."""
    cases = []
    for path in sorted(path for folder in folders for path in folder.iterdir() if path.suffix != ".md"):
        if path.suffix in (".npy", ".npz", ".mat"):
            orders = ["epoch,subcarrier", "epoch,subcarrier,user", "user,0,subcarrier", "epoch,user,0,0,0,0,subcarrier"]
            sets = [{"axes": axes, "kind": kind, "noise_power": 1} for axes in orders for kind in (None, "gain")]
        else:
            head = path.read_bytes()[:3000].decode(errors="replace").replace(";", ",").replace("\t", ",").splitlines()
            wordy = max(head[:20], key=lambda line: sum(cell[:1].isalpha() for cell in line.split(",")))
            names = [name for name in wordy.split(",") if re.search(r"W|^P$|^G|^AC|(?i:power|yield|energy)", name)]
            extras = [{}, {"area": 1}, {"unit": "W"}, {"cumulative": True}, {"area": 1, "gaps": "zero"}]
            sets = [{"noise_power": 1}] + [{"column": name} | extra for name in [None, *names[-3:]] for extra in extras]
        cases += [{"path": str(path), "options": options} for options in sets]
    return cases


def outcome(case: dict) -> dict:
    """What the importable ee_cvx makes of a case."""
    import ee_cvx as ee

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            if "noise_power" in case["options"]:
                cnr = ee.read_channels(case["path"], **case["options"])
                read = [cnr.sum(), *cnr.shape]
            else:
                trace = ee.read_harvest(case["path"], **case["options"])
                read = [trace.energy.sum() / 3600, trace.duration.sum() / 3600]
        except (ee.InputError, TypeError) as error:  # a release may lack an argument
            return {"read": None, "said": str(error)}
    return {"read": read, "said": "; ".join(str(warning.message) for warning in caught)}


def outcomes(source: Path, cases: list[dict]) -> list[dict]:
    command, environment = [sys.executable, __file__, "--worker"], os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(
        command, input=json.dumps(cases), env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout)


def agree(first: list[float] | None, second: list[float] | None) -> bool:
    return first is not None and second is not None and np.allclose(first, second, rtol=1e-6, atol=1e-9)


def verdict(case: dict, result: dict) -> str:
    if result["read"] is None:
        return "refused"
    return ("right" if agree(result["read"], case["right"]) else "wrong") + (", warned" if result["said"] else "")


def compare(cases: list[dict], results: dict[str, list[dict]]) -> int:
    """Prints the differences and the counts. Returns the number of right readings that were lost."""
    lost, counts = 0, {name: collections.Counter() for name in results}
    for n, case in enumerate(cases):
        now, earlier = results["today"][n], [results[release][n]["read"] for release in RELEASES]
        if "right" in case:
            for name in results:
                counts[name][verdict(case, results[name][n])] += 1
            is_lost = any(agree(read, case["right"]) for read in earlier) and not agree(now["read"], case["right"])
            lost += is_lost
            if is_lost or verdict(case, now) == "wrong":
                print("LOST" if is_lost else "WRONG", case, now)
        elif any(read is not None and not agree(read, now["read"]) for read in earlier):
            print(
                "differs:", Path(case["path"]).name, case["options"], "was", earlier, "is", now["read"] or now["said"]
            )
    print(pd.DataFrame(counts).fillna(0).astype(int).sort_index())
    print(f"{sum('right' not in case for case in cases)} readings of stored files; {lost} right readings were lost")
    return lost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--layouts", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, sources = Path(name), {}
        for release in RELEASES:
            sources[release] = folder / f"{release}.zip"  # which Python imports from as it is
            subprocess.run(["git", "archive", "-o", sources[release], release, "ee_cvx"], cwd=ROOT, check=True)
        cases = generated(folder, arguments.layouts, arguments.seed)
        cases += stored([ROOT / "tests" / "readers" / "files", *arguments.folders])
        results = {name: outcomes(source, cases) for name, source in (sources | {"today": ROOT}).items()}
        return 1 if compare(cases, results) else 0


if __name__ == "__main__":
    if sys.argv[1:] == ["--worker"]:
        json.dump([outcome(case) for case in json.load(sys.stdin)], sys.stdout)
    else:
        sys.exit(main())
