"""Errors, tables and files: what every layer shares."""
