"""Score your own beamformer. A neural network's output is wrapped the same way."""

import numpy as np

import capabeam as cb

scenario = cb.paper_scenario(seed=0, streams=1)


def focus_on(user):
    """A uniform current whose phase focuses on the user's centre: (n, 2) -> (n, 1)."""
    density = scenario.current_budget / len(scenario.users) / np.prod(scenario.bs.size)

    def beamformer(points):
        distance = np.linalg.norm(np.pad(points, ((0, 0), (0, 1))) - user.center, axis=1)
        return np.sqrt(density) * np.exp(2j * np.pi * distance / scenario.wavelength)[:, None]

    return beamformer


mine = [focus_on(user) for user in scenario.users]
score = cb.evaluate(scenario, mine)
print(f"focusing: {score.sum_rate:.2f} bit/s/Hz with {score.current:.3f} A^2")
print(f"optimised from there: {cb.solve(scenario, start=mine).sum_rate:.2f} bit/s/Hz")
