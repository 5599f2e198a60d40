"""Times families as a user would bring them beside the built-in ones."""

import importlib.util
import inspect
import sys
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run, fastest
from jaxgarch import core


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


def _calls(family, panel, points):
    model, rows = jg.Model(family), jax.numpy.asarray(panel.T)
    inside = jax.jit(jax.vmap(partial(core.fit, model)))
    return {
        "fit_many": lambda: jg.fit_many(panel, model).loglik,
        "scope": lambda: jg.scope(panel[:, 0], model, points=points, ranks=False).inside,
        "core.fit": lambda: np.asarray(inside(rows).loglik),
    }


def speed(run):
    jax.config.update("jax_enable_x64", True)
    windows = np.lib.stride_tricks.sliding_window_view(jg.example_returns().to_numpy(), 1000)
    panel = windows[: run.count(1024, 16)].T.copy()
    points = pd.concat([jg.fit_many(panel).params.assign(gamma1=0.01)] * 10)
    pairs = {
        "GJR, from the public members": (Threshold(), jg.GJR()),
        "A copy of NAGARCH's file": (copied(jg.NAGARCH)(), jg.NAGARCH()),
    }
    rows = []
    for label, pair in pairs.items():
        own, built_in = (_calls(family, panel, points) for family in pair)
        rows.append({"Family": label})
        for name in own:
            assert np.allclose(own[name](), built_in[name](), rtol=0, atol=1e-4)
            mine, theirs = fastest([own[name], built_in[name]], 5 if name == "scope" else 20)
            rows[-1][name] = f"{mine / theirs:.2f}"
    run.table("own-family-speed", rows, timings=True)


if __name__ == "__main__":
    Run(__doc__).parts(speed)
