"""Solving a conic form, and repairing the solver's answer into a certificate.

In comes a `CompiledModel`, with a function that evaluates the user's expressions at a point. Out goes a `Candidate`: a
certificate, and the verifier's verdict on it. A fault here can cost a proof, but cannot give a wrong one. The verifier
checks all but each variable's order of magnitude, or *size*, by which it weighs the rounding left in stationarity.

    link      one user on one subcarrier in one epoch. Its rate takes one exponential cone
    form      affine rows, each in a cone. Rows 0 and 1 are the objective's numerator and denominator; column 0 is 1
    q         Dinkelbach's loop maximises numerator - q * denominator, and sets q to the ratio found
    bundles   the users' word for column generation
    plain     the paper's problem, with no additions
    proven    the verifier finds it optimal to 1e-6, or infeasible. *Exact*: its KKT residual is within 1e-6 too

Start at `attempts.py`, whose table says what is tried, and in which order. Each attempt has four stages:

1. Solve
    ratio.py              Dinkelbach's loop, and its safeguards
    least_ratio.py        its step, where the objective is the least of several ratios
    optimiser.py          the maximum at one q: with one cone a link, or by `column_generation/`
    program.py            the program with one cone a link, and the answer of any program, a `PrimalDual`
    cone_rows.py          the form's rows as solvers take them; `solvers.py` makes the call
2. Finish
    newton/               Newton steps, which make an answer's multipliers and powers exact
3. Repair and verify
    repair.py             from a point to a verdict, by way of the next two
    primal_repair.py      from the solver's point to an allocation
    dual_repair.py        from its multipliers to some that prove a bound, by `stationarity.py`
    waste.py              what to do about a point that throws energy away
4. Phase one
    phase_one.py          Farkas certificates, where there is no feasible point

`forms.py` makes new forms from a model's, for all stages. `completion.py` holds an allocation, and solves for the rest.
"""
