"""Run what lies behind docs/measurements.md and the accuracy report, in turn. It takes some hours.

    python benchmarks/measure.py [NAME ...] [--sun "FILE|COLUMN[|UNIT]" ...] [--wind TMY3.csv]

Each job's output goes to build/measurements/NAME.txt, under a line with the version and the commit that made it. Jobs
on real weather are left out unless their files are given.
"""

import argparse
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import ee_cvx as ee

HERE = Path(__file__).resolve().parent
OUT = HERE.parent / "build" / "measurements"
JOBS = {
    "agreement": "agreement.py",
    "writings": "random_variants.py 480",
    "writings-bundled": "random_variants.py 240 --bundles",
    "laws-agreement": "laws.py agreement 50",
    "verdicts": "verdicts.py 2000 --first 1000",
    "verdicts-extended": "verdicts.py 300 --extended",
    "formulas": "closed_forms.py formulas",
    "limits": "closed_forms.py limits",
    "speed": "speed.py",
    "variants": "bundles.py speed",
    "growth": "bundles.py growth",
    "hard-forms": "hard_forms.py speed",
    "hard-forms-memory": "hard_forms.py memory",
    "laws": "laws.py speed",
    "stations": "stations.py",
    "iterates": "iterates.py",
    "scale": "scale.py",
    "dynamic-program": "online.py",
    "rounding": "rounding.py",
}


def jobs(suns, wind):
    """Python's arguments for each."""
    table = {name: shlex.split(command) for name, command in JOBS.items()}
    if suns:
        table["harvests"] = ["policies.py", "harvests", *suns]
        table["online-variants"] = ["online_variants.py", suns[0]]
        table["floors"] = ["policies.py", "floors", suns[0], *([wind] if wind else [])]
    table = {name: [str(HERE / script), *arguments] for name, (script, *arguments) in table.items()}
    return table | {"accuracy": ["-m", "ee_cvx", "bench", "--time-limit", "10", "--out", str(OUT / "accuracy")]}


def run(name, arguments):
    """Whether it succeeded."""
    commit = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=HERE, capture_output=True, text=True).stdout
    with open(OUT / f"{name}.txt", "w", encoding="utf-8") as file:
        print(f"ee-cvx {ee.__version__}, commit {commit.strip()}", file=file, flush=True)
        return subprocess.run([sys.executable, *arguments], stdout=file).returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the jobs to run; all by default")
    parser.add_argument("--sun", action="append", help="a solar year of hours; Denver's first")
    parser.add_argument("--wind", help="a TMY3 weather file")
    given = parser.parse_args()
    table = jobs(given.sun, given.wind)
    if unknown := set(given.names) - set(table):
        parser.error(f"no job {', '.join(sorted(unknown))}; with these files there are {', '.join(table)}")
    OUT.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in given.names or table:
        print(name, flush=True)
        if name == "accuracy":  # which would resume from an earlier version's rows
            shutil.rmtree(OUT / name, ignore_errors=True)
        if not run(name, table[name]):
            failed.append(name)
        elif name == "accuracy":
            for published in (HERE / name).iterdir():
                shutil.copy(OUT / name / published.name, published)
    return f"failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
