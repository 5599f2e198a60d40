import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from jaxgarch.kernels.solver.quadratic import newton_step

pytestmark = pytest.mark.usefixtures("x64")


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
