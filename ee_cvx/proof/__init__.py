"""The verifier. Every verdict of the package is given here, and no solver and no model is believed.

In comes an `Instance` and a `Certificate`: an allocation and Lagrange multipliers, as plain arrays. Out goes a
`Verdict`. Nothing is changed, and nothing is imported but NumPy, SciPy and `problem/`. Read in this order:

    certificate.py   what is handed in
    verdict.py       `verify`, and what "optimal", "feasible" and "infeasible" mean
    audit.py         the primal side: the objective, and the violations of C1 to C10 and of added constraints
    violations.py    what those violations gain, at their multipliers
    bound.py         the dual side: weak duality for the paper's problem, in closed form
    form.py          for a variant: its stations, and the columns of its conic form
    station.py       our own statement of C1 to C10 as rows, in the terms of `affine.py`, joined to the user's rows
    conic.py         weak duality for those rows, and Farkas certificates
    cones.py         the cones, and the map into their duals
    feasibility.py   proofs that the paper's own constraints cannot be met
    runs.py          the same audit for a simulated run, which has no bound

A verdict on the paper's problem assumes only the physics in `problem/`, and that rounding stays within a few units in
the last place of each sum. What a violation gains is estimated to first order. A verdict on a variant also assumes:

1. `AddedRows` is a true conic form of the user's expressions: every point that they admit is admitted by the rows,
   with the same objective. It is made by cvxpy, and read by `convex/compile/`. An entry whose terms cancel to
   rounding is taken to be zero: see `convex/additions/identities.py`.
2. `Evaluation` holds the values of those expressions, and the sizes of their terms. It is made by
   `convex/additions/evaluate.py`, without the conic form, and both start from `convex/additions/variant.py`. The
   verifier checks that it was made at this allocation's charges, bits and energy; and, in sum, that the constraints
   bind where their rows have multipliers.
3. At the optimum, no variable is more than 1,000 times its entry in `ConicMultipliers.sizes`. Stationarity can hold
   only to rounding, and a residual below 1e-13 of its terms is counted over that range.
4. A numerator that is proven to be zero to rounding is zero, and the verdict's message says so.
5. A user's rate law is concave, and its computed values are right to rounding. `problem/own_law.py` checks that on a
   grid and at every point evaluated, and `problem/chords.py` bounds it between those points.
6. A point at which a denominator is not positive has no ratio, and is not bounded.
"""
