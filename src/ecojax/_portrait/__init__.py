"""The whole portrait in two parameters: its curves, its regions, and their check by simulation."""
