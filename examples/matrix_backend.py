"""The solver on plain channel matrices, with y_k = H_k x + n."""

import numpy as np

import capabeam as cb

generator = np.random.default_rng(0)
shape = (200, 4, 2, 8)  # (B, K, Nr, Nt)
channels = (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)

one = cb.wmmse(channels[0], power=100.0, noise=1.0, weights=[1, 1, 2, 2], bound="dpc")
print(
    f"{one.weighted_sum_rate:.2f} bit/s/Hz, where dirty-paper coding allows {one.upper_bound:.2f}"
)
print("precoders:", [precoder.shape for precoder in one.precoders])

channels[7, 0, 0, 0] = np.nan  # a bad draw costs only itself
batch = cb.wmmse_batch(channels, power=100.0, noise=1.0)
valid = batch.status != cb.Status.INVALID
print(f"mean {batch.sum_rate[valid].mean():.2f} bit/s/Hz over {valid.sum()} valid problems")
