"""The tools that judge allocations, formulas and solvers. Each asks `proof.verify`, and decides nothing itself.

In come an instance, any variants, and something to judge; out goes a report. Read `problem.py` first: it solves the
problem once, and then has any allocation verified against that optimum's multipliers. For that, `search.py` finds
values for a variant's own variables. `answers.py` has `check` and `crosscheck`, `formulas.py` has `check_formulas`, and
`binary.py` has `solve_binary`.
"""
