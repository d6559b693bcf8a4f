"""Faces, equilibria, their branches and their special points."""
