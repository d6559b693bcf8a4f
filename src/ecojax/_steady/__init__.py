"""Faces, equilibria, their stability, and the points where it changes."""
