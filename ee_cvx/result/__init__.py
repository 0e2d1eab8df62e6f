"""Reports, which prove nothing.

In comes a `Verdict` from `proof/`, and out goes what users hold. `solution.py` is the `Solution`, with its tables in
`tables.py`, and `report.py` makes one from a verdict. `multipliers.py` gives the multipliers their names and units from
the paper. `kkt.py` says which KKT conditions an allocation fails, and what each costs.
"""
