"""The command line: Hydra, sweeps, the result store and W&B. No other layer knows Hydra or W&B."""
