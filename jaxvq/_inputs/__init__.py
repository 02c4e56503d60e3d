"""Starts, data, bounds, constraints, options and precision, each read in one place."""
