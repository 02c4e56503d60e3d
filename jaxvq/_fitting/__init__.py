"""Least squares and maximum likelihood, with uncertainties."""
