import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.rules import JetFunction

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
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
        ours = jets.dense(JetFunction(function, a, x, values[0], 2)(x), 3, values[0])
        derivatives = (
            jax.vmap(d(lambda v: function(v[0], v[1:])), 1, -1) for d in (jax.grad, jax.hessian)
        )
        return ours, [d(values) for d in derivatives]

    for ours, theirs in zip(*both(values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)
