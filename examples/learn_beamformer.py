"""Train a small network on the true sum rate at 28 GHz. It needs PyTorch, which capabeam does not.

A grid would alias the rate at this frequency. `matrices` gives it exactly, as a differentiable
function of a small precoder V, and `basis` turns V into a current on the aperture.
"""

import torch

import capabeam as cb

USERS, TRAINING, STEPS = 4, 1000, 600
CROWD = {"users": USERS, "user_size": None, "x_range": (-0.2, 0.2), "y_range": (-0.2, 0.2)}
torch.manual_seed(0)


def drop(seed):
    return cb.paper_scenario(seed, snr_db=-40, **CROWD)


def stacked(scenario, channel):
    """The users' channels (K, N) in units of the budget and the noise, padded to N = K."""
    h = torch.cat([torch.tensor(matrix) for matrix in channel.matrices])
    h = h * (scenario.current_budget / scenario.noise_variance) ** 0.5
    return torch.nn.functional.pad(h, (0, USERS - h.shape[1]))


layers = [torch.nn.Linear(USERS**2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2 * USERS)]
network = torch.nn.Sequential(*layers).double()


def precoders(h):
    """V (..., N, K) at unit power. The network sets each user's uplink and downlink power."""
    outputs = network(torch.log1p((h @ h.mH).abs()).flatten(-2) / 3 - 1)
    uplink, downlink = (part.softmax(-1).unsqueeze(-2) for part in outputs.chunk(2, -1))
    beams = torch.linalg.solve(torch.eye(USERS) + (h.mH * uplink) @ h, h.mH)
    return beams / torch.linalg.vector_norm(beams, dim=-2, keepdim=True) * downlink.sqrt()


def sum_rate(h):
    heard = (h @ precoders(h)).abs() ** 2
    signal = heard.diagonal(dim1=-2, dim2=-1)
    return torch.log2(1 + signal / (1 + heard.sum(-1) - signal)).sum(-1)


data = torch.stack([stacked(s, cb.prepare(s)) for s in map(drop, range(TRAINING + 100))])
training, unseen = data[:TRAINING], data[TRAINING:]
print(f"untrained: {sum_rate(unseen).mean():.2f} bit/s/Hz on 100 unseen drops")
optimiser = torch.optim.Adam(network.parameters(), lr=1e-2)
for _ in range(STEPS):
    optimiser.zero_grad()
    (-sum_rate(training).mean()).backward()
    optimiser.step()
best = cb.solve_batch(map(drop, range(TRAINING, TRAINING + 100))).sum_rate.mean()
print(f"trained: {sum_rate(unseen).mean():.2f} bit/s/Hz, where WMMSE has {best:.2f}")

scenario = drop(TRAINING)
channel = cb.prepare(scenario)
v = precoders(unseen[0]).detach().numpy()[: channel.matrices[0].shape[1]]
v *= scenario.current_budget**0.5
currents = [lambda points, k=k: channel.basis(points) @ v[:, [k]] for k in range(USERS)]
claimed, confirmed = sum_rate(unseen[0]).item(), cb.evaluate(scenario, currents).sum_rate
print(f"one drop: the loss says {claimed:.6f} bit/s/Hz, and evaluate {confirmed:.6f}")
