"""A scheme of one's own, max-min fairness, against the built-in ones: by distance and as a CDF."""

import numpy as np

import capabeam as cb
from capabeam.plots import plot_cdf, plot_sweep


def max_min(scenario, channel):
    """The highest rate that single-antenna users can all have, by uplink-downlink duality."""
    h, budget = np.vstack(channel.matrices) / scenario.noise_variance**0.5, scenario.budget
    powers = np.full(len(h), budget / len(h))
    for _ in range(100):  # balance the uplink, whose MMSE receivers are the best beams
        beams = np.linalg.solve(np.eye(h.shape[1]) + h.conj().T * powers @ h, h.conj().T)
        needed = 1 / np.diag(h @ beams).real - powers  # for an SINR of 1
        sinr = budget / needed.sum()
        powers = sinr * needed
    beams /= np.linalg.norm(beams, axis=0)
    gains = abs(h @ beams) ** 2
    powers = np.linalg.solve(np.diag(gains.diagonal()) * (1 + 1 / sinr) - gains, np.ones(len(h)))
    return list((beams * np.sqrt(powers * budget / powers.sum())).T)


spec = {
    "drops": 50,
    "precoders": [max_min, "wmmse", "mmse", "mrt"],
    "scenario": {"users": 6, "user_size": "point", "bs_size": 0.25, "snr_db": -20},
    "vary": {"distance": [10, 20, 50, 100]},
}

if __name__ == "__main__":
    for a in cb.run_sweep(spec, "max_min.db"):
        print(a.settings, a.precoder, f"{a.mean:.2f} bit/s/Hz")
    plot_sweep("max_min.db", quantity="least_rate").savefig("least_rate.pdf")
    plot_cdf("max_min.db", "user_rate", curves="distance=50").savefig("user_rates.pdf")
