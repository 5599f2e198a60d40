"""GARCH models in JAX, with confidence sets that hold in finite samples.

Names are imported on first use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError", "JaxgarchWarning"),
    "models.model": ("Model",),
    "models.mean": ("ARMA",),
    "models.variance": ("GARCH", "GJR", "EGARCH", "APARCH", "IGARCH", "EWMA", "Variance"),
    "models.parameter": ("Parameter", "Constraint"),
    "models.laws": ("Law",),
    "models.linear_system": ("LinearSystem",),
    "inference.fit": ("fit", "evaluate"),
    "inference.fit_result": ("Fit",),
    "inference.fit_many": ("fit_many", "Fits"),
    "inference.simulate": ("simulate",),
    "inference.region": ("Region",),
    "inference.scope": ("scope",),
    "inference.ellipsoid": ("ellipsoid",),
    "inference.lr_test": ("lr_test",),
    "inference.lr_region": ("lr_region",),
    "inference.bootstrap": ("bootstrap",),
    "inference.bootstrap_result": ("Bootstrap",),
    "inference.resample": ("bootstrap_statistic",),
    "inference.profile": ("profile_likelihood",),
    "inference.stationarity": ("lyapunov",),
    "inference.homoskedasticity": ("homoskedasticity_test",),
    "inference.diagnose": ("diagnose",),
    "inference.select": ("select",),
    "inference.sps": ("sps",),
    "risk.forecast": ("forecast",),
    "risk.value_at_risk": ("value_at_risk",),
    "risk.rolling": ("rolling",),
    "risk.backtest": ("backtest",),
    "studies.study": ("study",),
    "studies.trials": ("Trials",),
    "io.returns": ("read_returns", "read_panel", "example_returns"),
    "io.store": ("save", "load"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [*_HOME_OF, "core"]


def __getattr__(name: str) -> Any:
    if name == "core":
        return import_module("jaxgarch.core")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxgarch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jaxgarch.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
