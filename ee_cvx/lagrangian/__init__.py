"""The fast path: an exact Lagrangian solver, written by hand and compiled with numba.

An `Instance` goes into `offline.solve`. Out comes a `Solution`: an allocation, and the multipliers with which `proof/`
bounds the optimum by weak duality. Dinkelbach's method turns the ratio into problems "maximise bits - q * energy", and
each is solved from its KKT conditions. A "price" is the multiplier of an energy constraint, in bit/J, and C1 to C10 are
the constraints of docs/model.md. Read the files in the order of the derivation:

1. One subcarrier at a given price: `link` (water-filling, and the notation), then `envelope` (which user wins).
2. One epoch at every price: `curves` builds a table, `knots` reads it, and `waterfill` offers it to the rest.
3. The two sources: `demand` (battery or grid), then `battery_price` and `spans` (the battery's price in every epoch).
4. The whole horizon for one q: `schedule`.
5. The rate floors: `rates`, which searches for their multipliers with `floor` or `bundle_method`. Then `finish`
   makes the bundle method's answer exact, with the Newton steps of `interior_point`.
6. The loop over q: `offline`, and `epoch` for the online policies' problem of one epoch.

A first reading can skip `intervals` (step 2 with channel error), `overtaking` (root finders for `envelope`),
`least_squares` (for `bundle_method`) and `compiled` (the `@kernel` decorator, which compiles a function).
"""
