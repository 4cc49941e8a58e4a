"""The optimisation. It sees only Gram matrices, with the noise and the budget scaled to 1."""
