"""Likelihoods, fits and their uncertainty."""
