"""The least power against each user's rate, for CAPA and the discrete array."""

import capabeam as cb
from capabeam.plots import plot_sweep

spec = {
    "drops": 100,
    "methods": ["functional", "spda"],
    "precoders": ["wmmse", "zf"],
    # The budget is only a ceiling. It is high, so that no drop is left out as infeasible.
    "scenario": {
        "users": 8,
        "user_size": "point",
        "max_rotation": 0,
        "bs_size": 1.0,
        "frequency": "2.4 GHz",
        "current_budget": 1000,
    },
    "vary": {"min_rates": [0.5, 1, 2, 3, 4, 5]},
    "solver": {"objective": "least_power"},
}

if __name__ == "__main__":
    for a in cb.run_sweep(spec, "least_power.db"):
        print(
            f"{a.method} {a.precoder}: {a.objective_mean:.3g} A^2 for "
            f"{a.settings['min_rates']:g} bit/s/Hz, with {a.infeasible} drops infeasible"
        )
    plot_sweep("least_power.db", quantity="spent", y_scale="log").savefig("least_power.png")
