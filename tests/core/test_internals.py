import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.rules import Staged
from jaxgarch.kernels.backend import stored
from jaxgarch.kernels.solver.quadratic import newton_step

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "function",
    [
        lambda a, x: (
            jnp.log(a * x[0] + x[1] ** 2) / jnp.sqrt(x[0]) - jnp.exp(-a * x[1]) * abs(a - 1)
        ),
        lambda a, x: (
            jnp.where(x[0] > 1, x[0] ** -3, a**3) * jax.lax.rsqrt(x[1]) + jnp.square(a - x[0])
        ),
        lambda a, x: jnp.tanh(a * x[0]) * jnp.maximum(x[1], a) + x[0] ** x[1] + jnp.log1p(a),
        lambda a, x: jax.nn.softplus(jnp.array([a, x[0]]) @ jnp.array([x[1], a])),
    ],
)
def test_jets_match_jax(function):
    values = jnp.asarray(np.random.default_rng(0).uniform(0.3, 2, (3, 8)))

    @jax.jit
    def both(values):
        a, *x = (jets.variable(row, i) for i, row in enumerate(values))
        ours = jets.dense(Staged(function, a, x, values[0], 2)(x), 3, values[0])
        derivatives = (
            jax.vmap(d(lambda v: function(v[0], v[1:])), 1, -1) for d in (jax.grad, jax.hessian)
        )
        return ours, [d(values) for d in derivatives]

    for ours, theirs in zip(*both(values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


def test_the_newton_step_solves_its_quadratic_programme():
    random, matrix, lanes = np.random.default_rng(0), np.array([[0, 1, 1, 0.5], [0, 1, 0, 1.0]]), 40
    roots, gradient = random.normal(size=(lanes, 4, 6)), 3 * random.normal(size=(4, lanes))
    hessians = roots @ roots.swapaxes(1, 2)
    room = (-random.uniform(0, 1, (6, lanes)), random.uniform(0, 1, (6, lanes)))
    step = jax.jit(lambda g, h: newton_step(g, h, matrix, room, jnp.zeros((6, lanes))))(
        gradient, hessians.transpose(1, 2, 0)
    )
    assert (np.asarray(step.side) != 0).any(axis=1).all()
    for k, (g, h) in enumerate(zip(gradient.T, hessians, strict=True)):
        limits = LinearConstraint(np.vstack([np.eye(4), matrix]), room[0][:, k], room[1][:, k])
        best = minimize(
            lambda d, g=g, h=h: (g @ d + d @ h @ d / 2, g + h @ d),
            np.zeros(4),
            jac=True,
            constraints=limits,
            tol=1e-13,
        )
        np.testing.assert_allclose(step.direction[:, k], best.x, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_storing_changes_no_value_type_or_derivative(dtype):
    random = np.random.default_rng(0)
    ordinary = random.normal(size=200) * 10.0 ** random.integers(-30, 30, 200)
    x = np.array([*ordinary, 0.0, -0.0, np.inf, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(stored)(x), x, strict=True)
    np.testing.assert_array_equal(jax.grad(lambda x: stored(x).sum())(x), 1)
    assert (stored(jnp.asarray(2.0)) * x).dtype == dtype
