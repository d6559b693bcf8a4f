"""Sweeps, regimes and basins, on cores, devices and clusters."""
