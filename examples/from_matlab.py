"""Moving from MATLAB: channels in, precoders out.

In MATLAB, with H(:, :, k) of size Nr by Nt:

    save channels.mat H
    !capabeam wmmse channels.mat --axes Nr,Nt,K --power 10 --out precoders.mat
    load precoders.mat
    V = permute(precoders, [2 3 1]);    % V(:, :, k) is Nt by d

Below is the same from Python. MATLAB's user k is Python's k - 1.
"""

import numpy as np
import scipy.io

import capabeam as cb

# Stands in for the file that MATLAB saved.
scipy.io.savemat("channels.mat", {"H": np.random.default_rng(0).standard_normal((2, 8, 3))})

channels = scipy.io.loadmat("channels.mat")["H"].transpose(2, 0, 1)  # to (K, Nr, Nt)
# Code that writes y = h' * x keeps the conjugate of this channel: apply .conj() here.
result = cb.wmmse(channels, power=10.0, noise=1.0)

cells = np.empty(len(channels), object)  # V{k} is Nt by d_k
for k, precoder in enumerate(result.precoders):
    cells[k] = precoder
scipy.io.savemat("precoders.mat", {"V": cells, "rates": result.rates})
print(f"{result.sum_rate:.3f} bit/s/Hz")
