"""Monte-Carlo sweeps: the specification, the runner and the store."""
