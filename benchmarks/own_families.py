"""Families as a user would bring them, each beside the built-in that it repeats."""

import importlib.util
import inspect
import sys
from dataclasses import dataclass

import jaxgarch as jg


@dataclass(frozen=True)
class Threshold(jg.Variance):
    """GJR(1,1), from the public members alone."""

    parameters = (
        jg.Parameter("omega", 0.04, lower=0, strict=True, units=2),
        jg.Parameter("alpha1", 0.09, lower=0),
        jg.Parameter("gamma1", 0.0),
        jg.Parameter("beta1", 0.87, lower=0),
    )

    def step(self, p, state, shock):
        weight = p["alpha1"] + p["gamma1"] * shock.negative
        return (p["omega"] + weight * shock.square + p["beta1"] * state[0],)

    def constraints(self):
        persistence = {"alpha1": 1.0, "gamma1": 0.5, "beta1": 1.0}
        return (
            jg.Constraint("persistence", persistence, upper=1 - 1e-6, stationarity=True),
            jg.Constraint("alpha1 + gamma1", {"alpha1": 1.0, "gamma1": 1.0}, lower=0),
        )


def copied(kind):
    """A built-in family's class, from its own file under another module's name."""
    name = f"copy_of_{kind.__module__.rpartition('.')[2]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, inspect.getfile(kind))
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return getattr(sys.modules[name], kind.__name__)
