"""Periodic orbits, their stability, and other long-run behaviour."""
