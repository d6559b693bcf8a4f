"""Diagrams in one parameter, curves in two, and their special points."""
