"""Confidence sets, tests and bootstraps: a folder for each method."""
