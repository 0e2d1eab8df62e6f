"""The verifier. Every verdict of the package is given here, and no solver and no model is believed.

In comes an `Instance` and a `Certificate`: an allocation and Lagrange multipliers, as plain arrays. Out goes a
`Verdict`. Nothing is changed, and nothing is imported but NumPy, SciPy and `problem/`. Read in this order:

    certificate.py   what is handed in
    verdict.py       `verify`, and what "optimal", "feasible" and "infeasible" mean
    audit.py         the primal side: the objective, and the violations of C1 to C10 and of added constraints
    violations.py    what those violations gain, at their multipliers
    bound.py         the dual side: weak duality for the paper's problem, in closed form
    station.py       for a variant, our own statement of C1 to C10 as rows, joined to the user's rows
    conic.py         weak duality for those rows, and Farkas certificates
    cones.py         the cones, and the map into their duals
    feasibility.py   proofs that the paper's own constraints cannot be met

A verdict on the paper's problem assumes only floating-point arithmetic. A verdict on a variant also assumes:

1. `AddedRows`, which is cvxpy's conic form of the user's expressions, admits every point that they admit.
2. `Evaluation` holds the values of those expressions, and the sizes of their terms. The two come by different routes,
   and "optimal" needs them to agree wherever a row has a multiplier.
3. Stationarity can hold only to rounding. For a variable without limits, a residual below 1e-13 of its terms is
   charged over a thousand times the variable's size, so the optimum is assumed to lie within that range.
"""
