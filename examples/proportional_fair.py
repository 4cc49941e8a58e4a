"""A scheme of your own, proportional fairness, against the built-in precoders."""

import numpy as np

import capabeam as cb
from capabeam.plots import plot_cdf, plot_sweep


def proportional_fair(scenario, channel):
    """Raise the sum of the rates' logarithms. Its gradient is a sum rate with weights 1 / R_k."""
    problem = channel.matrices, scenario.budget, scenario.noise_variance
    best = cb.wmmse(*problem, objective="max_min")  # a start at which every user has a rate
    mean_rates = best.rates
    for _ in range(20):
        # The floors keep every logarithm finite, and the running mean keeps the weights steady.
        design = cb.wmmse(*problem, 1 / mean_rates, min_rates=mean_rates / 2, start=best)
        mean_rates = 0.7 * mean_rates + 0.3 * design.rates
        best = max(best, design, key=lambda result: np.log(result.rates).sum())
    return best


spec = {
    "drops": 30,
    "precoders": [proportional_fair, "wmmse", "mmse", "mrt"],
    "scenario": {"users": 6, "user_size": "point", "bs_size": 0.25, "snr_db": -20},
    "vary": {"distance": [10, 20, 50, 100]},
}

if __name__ == "__main__":
    for a in cb.run_sweep(spec, "fair.db"):
        print(a.settings, a.precoder, f"{a.mean:.2f} bit/s/Hz")
    plot_sweep("fair.db", quantity="least_rate").savefig("least_rate.pdf")
    plot_cdf("fair.db", "user_rate", curves="distance=50").savefig("user_rates.pdf")
