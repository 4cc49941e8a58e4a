"""The sum rate against the Rician factor, with one polarisation and with two."""

import capabeam as cb
from capabeam.plots import plot_sweep

spec = {
    "drops": 10,
    "precoders": ["wmmse", "mrt"],
    "scenario": {"frequency": "2.4 GHz", "bs_size": 1, "scatterers": 10},
    "vary": {
        "rician_factor": ["-20 dB", "-10 dB", "0 dB", "10 dB", "20 dB", "30 dB"],
        "polarization": ["y", "xy"],
    },
}

for average in cb.run_sweep(spec, "rician.db"):
    print(average.settings, average.precoder, f"{average.mean:.1f} bit/s/Hz")
plot_sweep("rician.db", x_scale="db").savefig("rician.pdf")
