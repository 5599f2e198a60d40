"""Bootstraps of a fit, and of any statistic."""
