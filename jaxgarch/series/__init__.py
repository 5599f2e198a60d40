"""Checking and aligning the caller's returns, regressors and parameter vectors."""
