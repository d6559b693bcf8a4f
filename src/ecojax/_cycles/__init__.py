"""Periodic orbits, Poincaré maps and chaos."""
