"""Bounded maximum likelihood, for many series at once."""
