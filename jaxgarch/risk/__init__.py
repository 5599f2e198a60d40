"""Forecasts, value at risk, rolling refits and backtests."""
