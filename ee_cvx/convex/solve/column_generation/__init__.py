"""Column generation: solve over a few hundred cones, and let the multipliers say which links should come in.

In comes a conic form, and out goes its optimum at one q, with a multiplier for every row. A *column* is a link at a
given power. Subcarriers that all columns treat alike form a *group*, and one user's links in a group form a *bundle*,
which needs only one cone. Read in this order:

    master.py       the restricted master problem, and when it has converged
    pricing.py      the pricing step: at the master's multipliers, the best column of every subcarrier
    columns.py      from columns to groups and bundles
    local_rows.py   the added rows that lie on one subcarrier, which no master problem can hold all of
"""
