"""A family is one file: no layer knows it by its class or by its module."""

import dataclasses
import os
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import run_python

import jaxgarch as jg
from benchmarks.own_families import copied
from jaxgarch.kernels.backend import PLAIN
from jaxgarch.kernels.in_programs import can_fuse
from jaxgarch.kernels.solver.fitting import fit_kernel
from jaxgarch.models.laws import LAWS
from jaxgarch.models.scale import follows_units
from jaxgarch.models.tracing import driving_shapes, only_adds_positive_terms
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named
from jaxgarch.series.sample import prepare

RETURNS = 100 * jg.example_returns().iloc[:400]
MEASURE = pd.DataFrame({"rv": (RETURNS**2).ewm(span=4).mean() + 0.1})


def built_in(name):
    make = family_named(name)
    small = {"measure": "rv", "truncation": 20, "limits": "weights"}
    return make(**{key: x for key, x in small.items() if key in arguments_of(make)})


def copy_of(family):
    own = {x.name: getattr(family, x.name) for x in dataclasses.fields(family)}
    return copied(type(family))(**own)


def regressors_for(name):
    return MEASURE if name == "realized" else None


def at_its_start(family, name):
    model = jg.Model(family)
    start = {"mu": 0.0, **{x.name: x.start for x in family.parameters}, **family.starts()[0]}
    point = {key: start[key] for key in model.names}
    return jg.evaluate(RETURNS, model, point, regressors=regressors_for(name))


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_copy_is_fitted_by_the_same_program_and_keeps_its_words(name):
    """Equal programs give equal fits on any data, so none needs compiling."""

    def behaviour(family):
        model = jg.Model(family)
        batch = prepare(RETURNS, model, regressors_for(name)).batch(model)
        with jax.enable_x64(True):
            program = jax.jit(partial(fit_kernel, model, PLAIN)).lower((batch, None)).as_text()
        fit = at_its_start(family, name)
        paths = can_fuse(model), only_adds_positive_terms(model)
        return program, paths, fit.loglik, fit.half_life, family._own_remarks

    original = built_in(name)
    assert type(copy := copy_of(original)) is not type(original)
    assert behaviour(copy) == behaviour(original)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FAMILIES)
def test_a_copy_gets_the_same_notes(name):
    original = built_in(name)
    assert at_its_start(copy_of(original), name).notes == at_its_start(original, name).notes


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("name", ["nagarch", "realized"])
def test_a_copy_gives_the_same_results(name):
    def results(family):
        fit = jg.fit(RETURNS, jg.Model(family, mean="zero"), regressors=regressors_for(name))
        risk = jg.value_at_risk(fit, horizon=3, method="historical", paths=500)
        return [*fit.params, *fit.std_errors(), fit.persistence, risk.var], fit.notes

    (numbers, notes), expected = results(copy_of(built_in(name))), results(built_in(name))
    assert (pytest.approx(numbers, nan_ok=True), notes) == expected


@dataclass(frozen=True)
class Plain(jg.Variance):
    parameters = (
        jg.Parameter("omega", 0.05, lower=0, strict=True, units=2),
        jg.Parameter("alpha1", 0.1, lower=0),
        jg.Parameter("beta1", 0.85, lower=0),
    )

    def step(self, p, state, shock):
        return (p["omega"] + p["alpha1"] * shock.square + p["beta1"] * state[0],)


@dataclass(frozen=True)
class Logs(jg.Variance):
    """With neither `rescale` nor `start`."""

    parameters = (
        jg.Parameter("omega", -0.1),
        jg.Parameter("alpha1", 0.12),
        jg.Parameter("beta1", 0.95, lower=0, upper=0.9999),
    )

    def variance(self, p, state):
        return jnp.exp(state[0])

    def step(self, p, state, shock):
        size = jnp.abs(shock.value) * jnp.exp(-state[0] / 2)
        return (p["omega"] + p["alpha1"] * size + p["beta1"] * state[0],)


def variant(base=Plain, **members):
    return dataclass(frozen=True)(type("Own", (base,), members))


def in_logs(self, p, factor):
    return {**p, "omega": p["omega"] + 2 * jnp.log(factor) * (1 - p["beta1"])}


def reading_nu(self, p, state, shock):
    weight = (p["nu"] + 1) / (p["nu"] - 2 + shock.square / state[0])
    return (p["omega"] + p["alpha1"] * weight * shock.square + p["beta1"] * state[0],)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.01, 100.0])
def test_a_family_without_rescale_gets_the_right_fit(unit):
    found = jg.fit(unit * RETURNS, jg.Model(Logs(), mean="zero"))
    right = jg.fit(unit * RETURNS, jg.Model(_RESCALED, mean="zero"))
    assert found.converged
    np.testing.assert_allclose(found.volatility, right.volatility, rtol=1e-4)
    assert found.volatility.iloc[0] == pytest.approx(unit * RETURNS.std(), rel=0.2)


_RESCALED = variant(Logs, rescale=in_logs)()


def test_units_are_kept_only_where_rescaling_changes_the_process():
    def capped(self, p, state, shock):
        return (p["omega"] + p["alpha1"] * jnp.minimum(shock.square, 9.0) + p["beta1"] * state[0],)

    unitless = (jg.Parameter("omega", 0.05, lower=0), *Plain.parameters[1:])
    wrong = [Logs(), variant(parameters=unitless)(), variant(step=capped)()]
    assert not any(follows_units(jg.Model(family)) for family in wrong)
    sizes = variant(
        averaged=lambda _, p, shock: (abs(shock.value),),
        start=lambda _, p, presample: (presample.averages[0] ** 2,),
    )
    right = [Plain(), sizes(), _RESCALED, *map(built_in, FAMILIES)]
    assert all(follows_units(jg.Model(family)) for family in right)


def test_a_negative_omega_simulates():
    found = jg.simulate(jg.Model(Logs(), mean="zero"), [-0.55, 0.12, 0.95], 2000)
    # The mean log variance is (omega + alpha E|z|) / (1 - beta).
    assert found.std() == pytest.approx(np.exp((-0.55 + 0.12 * 0.798) / 0.05 / 2), rel=0.15)


def test_fast_paths_follow_what_the_step_does():
    def with_arrays(self, p, state, shock):
        terms = jnp.array([p["omega"], p["alpha1"] * shock.square, p["beta1"] * state[0]])
        return (terms.sum(),)

    def cancelling(self, p, state, shock):
        return (p["omega"] + state[0] + p["alpha1"] * (shock.square - state[0]),)

    def squared(self, p, state, shock):
        return (p["omega"] + p["alpha1"] * shock.square * state[0],)

    signed = (Plain.parameters[0], jg.Parameter("alpha1", 0.1), Plain.parameters[2])
    assert can_fuse(jg.Model(Plain())) and not can_fuse(jg.Model(variant(step=with_arrays)()))
    assert all(can_fuse(jg.Model(built_in(name))) for name in FAMILIES)
    assert all(can_fuse(jg.Model(dist=law)) for law in LAWS)
    screened = [x for x in FAMILIES if only_adds_positive_terms(jg.Model(built_in(x)))]
    assert screened == ["garch", "gjr"]
    assert only_adds_positive_terms(jg.Model(Plain()))
    for own in (variant(step=cancelling), variant(step=squared), variant(parameters=signed)):
        assert not only_adds_positive_terms(jg.Model(own()))


def test_a_shape_drives_the_recursion_only_if_it_is_read_and_free():
    family = variant(step=reading_nu)()
    assert driving_shapes(jg.Model(family, dist="skewt")) == ("nu",)
    assert driving_shapes(jg.Model(family, dist="t", fixed={"nu": 6})) == ()
    assert driving_shapes(jg.Model(Plain(), dist="t")) == ()


@pytest.mark.slow
def test_nothing_is_exact_with_a_driving_shape_at_its_estimate():
    amplify = jg.GARCH().amplify
    family = variant(step=reading_nu, amplify=lambda _, p, x: amplify(p, x))()
    fit = jg.fit(RETURNS, jg.Model(family, mean="zero", dist="t"))
    grid = {name: fit.params[name] * np.array([0.9, 1.0]) for name in fit.model.names[:3]}
    region = jg.scope(fit, grid=grid, m=20, hold=50)
    assert region.guarantee == "approximate" and "holds nu" in region.assumption
    assert jg.scope(fit, grid={**grid, "nu": [5, 8]}, m=20, hold=50).guarantee == "exact"
    table = jg.intervals(fit, m=20, level=0.9, quantities=["beta1"])
    assert list(table.to_frame().guarantee) == ["approximate"]
    assert "held_parameter" in [note.code for note in table.notes]


def test_a_slice_is_exact_only_if_it_leaves_out_nothing_but_the_scale():
    def guarantee(**grid):
        return jg.scope(RETURNS, grid=grid, hold=50).guarantee

    assert guarantee(alpha1=[0.05, 0.1], beta1=[0.7, 0.8]) == "exact"
    assert guarantee(beta1=[0.7, 0.8]) == "approximate"


def test_a_sound_family_passes_its_check():
    found = jg.check_family(Plain)
    assert found["step"] == found["rescale"] == "ok"
    assert found["persistence"] == "not defined"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gjr", "egarch", "component", "harch", "realized"])
def test_each_kind_of_built_in_family_passes_the_check(name):
    assert jg.check_family(built_in(name))["step"] == "ok"


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (type("Own", (jg.Variance,), {"parameters": Plain.parameters}), "lacks step"),
        (variant(parameters=("omega",)), "sequence of jg.Parameter"),
        (variant(parameters=(jg.Parameter("omega", -1.0, lower=0),)), "parameters: omega starts"),
        (variant(step=lambda _, p, state, shock: state[0]), "step: it must return a tuple"),
        (variant(step=reading_nu), "step: it reads 'nu'"),
        (variant(step=lambda _, p, s, x: (s[0] if x.value > 0 else s[0],)), "step: it raises"),
        (variant(constraints=lambda _: [jg.Constraint("sum", {"beta": 1})]), "name 'beta'"),
        (Logs, "rescale: the same returns in other units"),
        (jg.Realized, "needs arguments"),
        (3, "subclass of jg.Variance"),
    ],
)
def test_the_check_names_the_member(family, message):
    with pytest.raises(jg.InputError, match=message):
        jg.check_family(family)


@pytest.mark.slow
def test_the_check_names_every_inconsistent_member_at_once():
    cap = jg.Constraint("sum", {"alpha1": 1.0, "beta1": 1.0}, upper=1)
    wrong = {
        "start": lambda _, p, presample: (9 * presample.variance,),
        "starts": lambda _: ({"beta1": 0.99},),
        "persistence": lambda _, p, expect: p["beta1"],
        "long_run_variance": lambda _, p, expect: p["omega"] / (1 - p["beta1"]),
        "expected_variances": lambda _, p, state, horizon, expect: jnp.full(horizon, state[0]),
        "amplify": lambda _, p, factor: {**p, "omega": factor * p["omega"]},
        "scale_free": lambda _, p: {"omega": p["omega"]},
        "scan_point": lambda _, unit: {"omega": unit[0] - 0.5},
    }
    with pytest.raises(jg.InputError) as raised:
        jg.check_family(variant(**wrong, constraints=lambda _: (cap,)))
    assert [line.partition(":")[0] for line in str(raised.value).splitlines()[1:]] == list(wrong)


SCRIPT = """
import dataclasses, sys
import jax.numpy as jnp, numpy as np
import jaxgarch as jg
from jaxgarch.engine import launch

TABLE = np.ones(5000)
TABLE[2500] = float(sys.argv[1])

@dataclasses.dataclass(frozen=True)
class Own(jg.GARCH):
    def intercept(self, p):
        return p["omega"] * jnp.asarray(TABLE)[(2500 + 0 * p["omega"]).astype(int)]

made, compile_kernel = [], launch.compile_kernel
launch.compile_kernel = lambda *args: made.append(1) or compile_kernel(*args)
fit = jg.evaluate([1.0, -2.0], jg.Model(Own(), mean="zero", init="zero"), [0.5, 0.1, 0.8])
print(len(made), fit.variance.iloc[0])
"""


@pytest.mark.slow
def test_a_callers_kernels_are_kept_on_disk_and_never_stale(tmp_path):
    own = os.environ | {"JAXGARCH_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    found = [run_python(SCRIPT.replace("sys.argv[1]", x), env=own).split() for x in "112"]
    assert found == [["1", "0.5"], ["0", "0.5"], ["1", "1.0"]]
