"""The solver for fixed delays."""
