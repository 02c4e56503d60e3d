"""The machine for a sum of losses of residuals, with uncertainties."""
