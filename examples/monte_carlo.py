"""A scripted Monte Carlo: WMMSE against MRT over the budget, on the same drops."""

import dataclasses

import numpy as np

import capabeam as cb

DROPS, BUDGETS, PRECODERS = 20, (0.01, 0.1, 1.0), ("wmmse", "mrt")

rates = np.empty((DROPS, len(BUDGETS), len(PRECODERS)))
for drop in range(DROPS):
    scenario = cb.paper_scenario(seed=drop, current_budget=max(BUDGETS))
    channel = cb.prepare(scenario)  # the costly part, done once for the largest budget
    for i, budget in enumerate(BUDGETS):
        point = dataclasses.replace(scenario, current_budget=budget)
        rates[drop, i] = [cb.solve(point, precoder=p, channel=channel).sum_rate for p in PRECODERS]

for budget, (wmmse, mrt) in zip(BUDGETS, rates.mean(axis=0), strict=True):
    print(f"{budget:4} A^2: WMMSE {wmmse:.1f}, MRT {mrt:.1f} bit/s/Hz")
