"""A scripted Monte Carlo: WMMSE against MRT over the budget, on the same drops."""

import dataclasses

import capabeam as cb

DROPS, BUDGETS, PRECODERS = 20, (0.01, 0.1, 1.0), ("wmmse", "mrt")

scenarios = [cb.paper_scenario(seed=drop, current_budget=max(BUDGETS)) for drop in range(DROPS)]
channels = [cb.prepare(s) for s in scenarios]  # the costly part, done once for the largest budget

for budget in BUDGETS:
    point = [dataclasses.replace(s, current_budget=budget) for s in scenarios]
    wmmse, mrt = (cb.solve_batch(point, precoder=p, channel=channels).sum_rate for p in PRECODERS)
    print(f"{budget:4} A^2: WMMSE {wmmse.mean():.1f}, MRT {mrt.mean():.1f} bit/s/Hz")
