"""Column generation: mix a few plans for each epoch, and let the multipliers say which plans should come in.

In comes a conic form, and out goes its optimum at one q, with a multiplier for every row. A *column* is a plan for a
*group* of one epoch's subcarriers: for each, a user and a power. A column's rates and watts are plain numbers, so the
master problem is linear in the columns' weights, whatever the rate law. The law is concave, so a mix of columns really
carries at least the mix of their rates.

Elsewhere a column is a variable of the form; here it is a plan, unless it is called the form's. A subcarrier's *holder*
is its user. Its *water level* is the price of a nat over that of a watt. A *mask* limits one link's watts. Read:

    master.py       the loop's state: when the master problem has converged, and when its groups must be finer
    linear.py       the restricted master problem, as matrices for a solver
    pricing.py      the pricing step: at the master's multipliers, the best user and power for every subcarrier
    pool.py         one station's columns and groups; `columns.py` chooses those that come in
    local_rows.py   the added rows that lie on one subcarrier, which no master problem can hold all of
"""
