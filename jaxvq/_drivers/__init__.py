"""Drivers: the loops that evaluate an objective for the solver."""
