"""Solving a conic form, and repairing the solver's answer into a certificate.

In comes a `CompiledModel`, with a function that evaluates the user's expressions at a point. Out goes a `Certificate`
and the verifier's `Verdict` on it. A fault here can cost a proof, but cannot give a wrong one: all that the verifier
takes on trust from this stage is the order of magnitude of each variable. Read in this order:

    attempts.py           solve, repair, verify; and again, until the verdict is "optimal" or "infeasible"
    ratio.py              Dinkelbach's loop, and its safeguards
    least_ratio.py        its step, where the objective is the least of several ratios
    optimiser.py          the maximum at one q: with one cone a link, or by `column_generation/`
    program.py            the program with one cone a link, and the answer of any program, a `PrimalDual`
    cone_rows.py          the form's rows as solvers take them; `solvers.py` makes the call
    newton/               Newton steps, which make an answer's multipliers and powers exact
    repair.py             from a point to a verdict, by way of the next two
    primal_repair.py      from the solver's point to an allocation
    dual_repair.py        from its multipliers to some that prove a bound; `stationarity.py` has the Newton steps
    retries.py            what one attempt teaches the next
    phase_one.py          Farkas certificates, where there is no feasible point
    completion.py         the best values of a variant's own variables, for someone else's allocation
"""
