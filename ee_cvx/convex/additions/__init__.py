"""What the user typed: checked, frozen, and evaluated without side effects.

In come cvxpy expressions. Out go a `Variant`, which the next stage compiles, and an `Evaluation` of it at any
allocation, which the verifier audits. Read in this order:

    quantities.py      the variables that users write with; `units.py` chooses their units
    registry.py        the additions, checked as they are added
    variant.py         `freeze`: the additions as they stand at one solve
    evaluate.py        their values at an allocation; `terms.py` computes values, and the sizes of terms

`trees.py` walks and rewrites expressions, `atoms.py` deals with those that cvxpy approximates, and `own_variables.py`
with the user's own variables. `complex_parts.py` and `complex_leaves.py` rewrite what is complex in real terms, and
`identities.py` finds what is zero but for rounding.
"""
