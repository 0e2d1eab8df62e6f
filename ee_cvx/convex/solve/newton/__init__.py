"""Newton steps, which take a rough answer to an exact one.

A solver stops at a small gap, which fixes prices and powers only to about its root. Each step here replaces all that is
curved by its model of second order, and solves the quadratic program that is left. That program's multipliers come from
stationarity, so they are as exact as its residuals; and each step squares the error of the last. Read in this order:

    steps.py          the loop, which keeps the point of least KKT residual
    quadratic.py      one step's program
    links.py          its variables, for one station's links
    cones.py          its rows, in place of the form's cones
    equal_shares.py   shares that must be equal, as one variable
"""
