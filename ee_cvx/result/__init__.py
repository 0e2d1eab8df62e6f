"""Reports, which prove nothing.

In comes a `Verdict` from `proof/`, and out goes what users hold. `solution.py` is the `Solution`, and `report.py` makes
one from a verdict. `tables.py` has its tables, and `multipliers.py` gives the multipliers their names and units from the paper. `kkt.py` says which
KKT conditions an allocation fails, and what each costs.
"""
