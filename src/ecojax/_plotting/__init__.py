"""Figures. Imported on first use."""
