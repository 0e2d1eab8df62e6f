"""From cvxpy expressions to a scaled conic form.

In comes a `Variant`, and out goes a `CompiledModel`: sparse matrices, cones and sizes, with no expression left in it.
Read `compiled.py` for what that holds, and `compiler.py` for how it is made, with `station_rows.py` for the paper's
constraints. `cvxpy_layout.py` is the only code that knows how cvxpy lays out its data, and `scaling.py` finds a size
for every variable and row.
"""
