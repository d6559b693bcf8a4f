"""Log coordinates, the tuned solver and trajectories."""
