"""The ready variants, as `ee.variants`. Their source is in `ready_made.py`.

`sleep(2)` is a function that adds to a model. Pass those as `variants=[...]`, or call one on a model of your own.
"""

from . import ready_made
from .catalogue import ARGUMENTS, ready

__all__ = sorted(ARGUMENTS)

power_mask = ready(ready_made.power_mask)
epoch_rate_floor = ready(ready_made.epoch_rate_floor)
grid_budget = ready(ready_made.grid_budget)
final_battery = ready(ready_made.final_battery)
grid_price = ready(ready_made.grid_price)
battery_efficiency = ready(ready_made.battery_efficiency)
grid_charging = ready(ready_made.grid_charging)
extra_load = ready(ready_made.extra_load)
sleep = ready(ready_made.sleep)
modulation_cap = ready(ready_made.modulation_cap)
throughput = ready(ready_made.throughput)
least_energy = ready(ready_made.least_energy)
max_min = ready(ready_made.max_min)
proportional_fairness = ready(ready_made.proportional_fairness)
