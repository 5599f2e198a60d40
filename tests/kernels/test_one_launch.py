"""A loop as one launch, against the same loop in plain JAX. A GPU runs it if there is a fit one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgarch.kernels import backend
from jaxgarch.kernels.loops import over_time, row, set_row
from jaxgarch.kernels.one_launch import loop
from jaxgarch.kernels.one_launch.operations import UnsuitedLoop

INTERPRETED = not backend.can_launch_once(jax.devices()[0])
in_one_launch = partial(loop.in_one_launch, interpreted=INTERPRETED)


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def recursion(run, squares, order, beta, start, stop):
    """It reads through an ordering, writes a table, and carries a flag and a stacked array."""

    def body(t, carry):
        h, sums, sound, table = carry
        square = row(squares, row(order, t))
        h = 0.1 + 0.1 * square + beta * h
        sums = sums + (jnp.stack([square / h, jnp.log(h)]) if h.ndim else square / h)
        return h, sums, sound & (h < 2), set_row(table, t, row(table, t) + h)

    like = beta + 0 * squares[0]
    carry = (
        like + 1,
        jnp.stack([like, like]) if like.ndim else like,
        like > 0,
        jnp.ones((len(squares), *like.shape)),
    )
    return run(body, carry, start, stop)


def same(function, *args):
    ours, plain = (jax.jit(partial(function, run))(*args) for run in (in_one_launch, over_time))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-13), ours, plain)


@pytest.mark.parametrize("lanes", [3, 130])
def test_any_bounds_give_the_plain_loops_results(lanes):
    random = np.random.default_rng(lanes)
    given = random.chisquare(1, (24, lanes)), random.permutation(24), random.uniform(size=lanes)
    ours, plain = (jax.jit(partial(recursion, run)) for run in (in_one_launch, over_time))
    for bounds in [(0, 24), (5, 5), (7, 3), *np.sort(random.integers(0, 25, (8, 2))).tolist()]:
        results = ours(*given, *bounds), plain(*given, *bounds)
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-13), *results)


def test_vmap_makes_lanes_of_scalars_and_a_grid_of_the_rest():
    random = np.random.default_rng(0)
    orders = np.array([random.permutation(9) for _ in range(3)])

    def nested(run, squares, orders, betas):
        over_lanes = jax.vmap(partial(recursion, run), (1, None, 0, None, None))
        return jax.vmap(lambda order: over_lanes(squares, order, betas, 1, 9))(orders)

    same(nested, random.chisquare(1, (9, 5)), orders, random.uniform(size=5))


def test_a_block_stops_with_its_last_lane():
    stops = np.zeros(300, int)
    stops[[5, 7, 290]] = 3, 9, 2
    counts = jax.jit(lambda x: in_one_launch(lambda _, n: n + 1, jnp.zeros(300), 0, x))(stops)
    np.testing.assert_array_equal(counts, np.repeat([9, 0, 2], 128)[:300])


def test_division_and_roots_are_within_two_ulps_and_keep_their_limits():
    random = np.random.default_rng(0)
    x = np.r_[0.0, np.inf, -np.inf, np.nan, -4.0, 10.0 ** random.uniform(-290, 290, 1019)]
    functions = {
        lambda x: 3.0 / x: lambda x: 3.0 / x,
        lax.rsqrt: lambda x: (1 / np.sqrt(x.astype(np.longdouble))).astype(float),
        jnp.sqrt: np.sqrt,
        jnp.sign: np.sign,
    }
    body = lambda _, carry: tuple(f(y) for f, y in zip(functions, carry, strict=True))  # noqa: E731
    results = jax.jit(lambda x: in_one_launch(body, (x,) * len(functions), 0, 1))(x)
    with np.errstate(all="ignore"):
        for ours, exact in zip(results, functions.values(), strict=True):
            np.testing.assert_allclose(ours, exact(x), rtol=2 * np.finfo(float).eps)


def stale_read(t, carry):
    written = set_row(carry[0], t, carry[1])
    return written, row(carry[0], t)


@pytest.mark.parametrize(
    "body",
    [
        lambda t, c: (c[0], c[1] + c[1].sum()),
        lambda t, c: (c[0], jnp.concatenate([c[1][1:], c[1][:1]])),
        lambda t, c: (c[0], c[1] + c[1][0]),
        lambda t, c: (2 * c[0], row(c[0], t)),
        lambda t, c: (c[0], row(set_row(jnp.zeros((4, 8)), t, c[1]), 0)),
        stale_read,
    ],
)
def test_a_loop_that_threads_would_get_wrong_is_refused(body):
    with pytest.raises(UnsuitedLoop):
        jax.jit(lambda *carry: in_one_launch(body, carry, 0, 4))(np.ones((4, 8)), np.ones(8))


@pytest.mark.slow
@pytest.mark.skipif(not INTERPRETED, reason="The card runs these kernels itself.")
def test_mosaics_own_interpreter_agrees(monkeypatch):
    params = pytest.importorskip("jax._src.pallas.mosaic_gpu.interpret.params")
    from jax.experimental.pallas import mosaic_gpu

    interpreting = partial(mosaic_gpu.kernel, interpret=params.InterpretGPUParams())
    monkeypatch.setattr(mosaic_gpu, "kernel", interpreting)
    monkeypatch.setattr(loop, "threads_kernel", lambda *x: backend.threads_kernel(*x[:3], False))
    random = np.random.default_rng(0)
    given = random.chisquare(1, (8, 130)), random.permutation(8), np.full(130, 0.8)
    # Its callbacks run in threads of their own, which see only the global setting.
    jax.config.update("jax_enable_x64", True)
    try:
        same(recursion, *given, 1, 7)
    finally:
        jax.config.update("jax_enable_x64", False)
