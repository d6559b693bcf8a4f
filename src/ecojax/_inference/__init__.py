"""Fitting models to data, and saying how sure the fit is."""
