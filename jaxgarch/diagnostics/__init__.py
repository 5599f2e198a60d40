"""Checks of a fit's residuals, of a constant variance and of stationarity."""
