"""The problem in cvxpy, with whatever a user adds to it.

In comes a model, and out goes a `Solution`. Solving and verifying take turns, until an answer is proven:

    model --freeze--> Variant --compile--> CompiledModel --solve--> PrimalDual --repair--> Certificate --> Verdict
          additions/          compile/     (a ConicForm)  ^ solve/              solve/                 proof/  |
                                                          '------------- not proven: the next attempt --------'

Read `formulation.py` first: it is the paper's model, C1 to C10. `model.py` and `station_model.py` are what users hold,
and `pipeline.py` takes that through the stages. Then read each stage's folder, starting at its `__init__.py`.

The rest: `least_energy.py` breaks a tie between the battery and the grid, and `messages.py` explains a verdict.
`links.py` chooses which links get a cone. `epoch.py` is the model of one online epoch. `applying.py` calls a
list of variants on a model. `ready_made.py` has the ready variants, `catalogue.py` their arguments, and `variants.py`
offers them as `ee.variants`.
"""
