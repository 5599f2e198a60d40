"""Defaults that several calls and commands share."""

DEFAULT_BURN = 500
DEFAULT_TAIL = 0.01
DEFAULT_PATHS = 20_000
DEFAULT_AIMED_M = 200
