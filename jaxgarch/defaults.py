"""Defaults that several calls and commands share."""

DEFAULT_BURN = 500
DEFAULT_TAIL = 0.01
DEFAULT_TAILS = (0.01, 0.025)
DEFAULT_HORIZONS = (1, 10)
DEFAULT_PATHS = 20_000
DEFAULT_AIMED_M = 200
DEFAULT_PANEL_REPLICATES = 199

RESIDUAL_METHODS = ("historical", "pareto")
"""The methods that take the noise from a fit's residuals, and not from its distribution."""
ONE_PERIOD_METHODS = ("analytic", *RESIDUAL_METHODS)
PATH_METHODS = ("simulation", *RESIDUAL_METHODS)
METHODS = ("analytic", *PATH_METHODS)
TEST_METHODS = ("bootstrap", "scope", "lr")
