"""Compiling functions, and the one cache that keeps them."""
