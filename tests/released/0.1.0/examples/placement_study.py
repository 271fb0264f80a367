"""A third of the customers of a generated 76-bus grid have no meter. What should be bought?

A smart meter costs 1 and a line supervisor 4. The plan is judged at four load levels of a day.
"""

import pandas as pd

import fourwire as fw

network = fw.read_network("lv-76")
complete = fw.default_plan(network).table
is_missing = complete["meter"].isin([load.name for load in network.loads[::3]])
plan, smart_meters = complete[~is_missing], complete[is_missing]

# Supervisors like the station's own, on each feeder that leaves the busbar.
station = complete[complete["meter"] == "TS"]
feeders = [line.name for line in network.branches_at["2"] if line.buses[0] == "2"]
supervisors = [
    station.assign(meter=name, bus="2", element=station["element"].where(lambda x: x == "", name))
    for name in feeders
]
candidates = pd.concat([smart_meters.assign(cost=1), pd.concat(supervisors).assign(cost=4)])

day = {"target": "current", "profiles": "generated", "points": 4}
for budget in (10, 20, 30):
    print(fw.place(network, plan, candidates=candidates, budget=budget, **day).summary())

cheapest = fw.place(network, plan, candidates=candidates, accuracy=0.3, **day)
print(cheapest.summary(), *cheapest.notes, sep="\n")
print(cheapest.meters.to_string(index=False))
print(cheapest.losses.head().to_string(index=False))

# With no list, it proposes its own candidates. A budget of 0 leaves the free rewirings.
rewired = fw.place(network, cheapest.plan, budget=0, target="angle", verify=50)
print(rewired.summary(), rewired.verification.to_string(index=False), sep="\n")
