"""Diagrams in one parameter and curves in two."""
