"""A continuous aperture against SPDA as the spacing shrinks, with and without mutual coupling."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import capabeam as cb

wavelength, counts = 0.125, np.arange(6, 15)  # elements on a side of 4 wavelengths
setup = {"wavelength": wavelength, "bs_size": 0.5, "users": 4, "user_size": None}
drops = [cb.paper_scenario(seed, current_budget=0.01, **setup) for seed in range(6)]


def rates(scenario, method, **spacing):
    """Without coupling; and at 1 W, for a design that knows the coupling and one that does not."""
    in_watts = replace(scenario, power_budget=1.0)
    blind, aware = (cb.solve(s, method, **spacing) for s in (scenario, in_watts))

    def judged(scale):
        scaled = [partial(lambda k, s: scale * blind.beamformer(k, s), k) for k in range(4)]
        return cb.evaluate(in_watts, scaled, method, **spacing)

    drawn = judged(1.0)
    fair = judged((drawn.radiated_power + drawn.lost_power) ** -0.5)
    return blind.sum_rate, aware.sum_rate, fair.sum_rate


continuous = np.mean([rates(s, "functional") for s in drops], axis=0)
arrays = np.mean([[rates(s, "spda", spacing=0.5 / n) for n in counts] for s in drops], axis=0)
print(f"continuous, at 1 W: {continuous[1]:.2f} bit/s/Hz, or {continuous[2]:.2f} if blind")

figure = Figure((7.16, 3), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True, sharey=True)
labels = "", ", knows the coupling", ", ignores it"
for i, axes in enumerate((left, right, right)):
    axes.axhline(continuous[i], color=f"C{i}", linestyle="--", label=f"Continuous{labels[i]}")
    axes.plot(4 / counts, arrays[:, i], f"C{i}{'os^'[i]}-", label=f"SPDA{labels[i]}")
    axes.set(xlabel="Spacing (wavelengths)", xlim=(0.7, 0.25))
    axes.legend(fontsize=8, frameon=False, loc="lower right")
left.set(title="Without coupling, at 0.01 A²", ylabel="Sum rate (bit/s/Hz)")
right.set(title="With coupling, at 1 W")
figure.savefig("coupling.png", dpi=150)
