"""The value and the gradient that the search needs: of one pair, or of a whole matrix."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.backend import Layout, computed_once, fuse
from jaxgarch.kernels.correlation.recursion import (
    NAMES,
    Coefficients,
    Form,
    Products,
    coefficients,
    first_state,
    gathered,
    intercept,
    log_kernel,
    log_normaliser_of,
    outer_products,
    products,
    step,
)
from jaxgarch.kernels.loops import Index, row
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.models.special import fast_log

SEGMENTS = 16
"""For a whole matrix, this many stretches of time advance together as lanes."""
_PIVOTS_A_PASS = 3


def _inverse_and_log_det(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The symmetric sweep. With 1 taken from each pivot, all its steps are the same subtraction.

    LAPACK takes one matrix at a time, and is no faster even at 200 assets.
    """
    size, index = len(q), jnp.arange(len(q))[:, None]

    def sweep(first: Index, count: int, carry: State) -> State:
        (table, log_det), columns, det = carry, list[jax.Array](), 1.0
        for j in (first + k for k in range(count)):
            column = row(table, j) - sum(row(earlier, j) * earlier for earlier in columns)
            pivot = row(column, j)
            columns.append(computed_once((column - (index == j)) * lax.rsqrt(pivot)))
            det = det * pivot
        return table - sum(x[:, None] * x[None] for x in columns), log_det + fast_log(det)

    passes, rest = divmod(size, _PIVOTS_A_PASS)
    carry = lax.fori_loop(
        0,
        passes,
        lambda k, carry: sweep(k * _PIVOTS_A_PASS, _PIVOTS_A_PASS, carry),
        (q, jnp.zeros_like(q[0, 0])),
    )
    table, log_det = sweep(size - rest, rest, carry) if rest else carry
    return 2 * jnp.eye(size, dtype=q.dtype)[..., None] - table, log_det


@jax.custom_jvp
def log_det_and_distance(q: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det Q and x' inverse(Q) x."""
    inverse, log_det = _inverse_and_log_det(q)
    return log_det, (x * (inverse * x[:, None]).sum(axis=0)).sum(axis=0)


@log_det_and_distance.defjvp
def _with_tangents(primals: State, tangents: State) -> tuple[State, State]:
    """One inverse serves every parameter, where JAX would differentiate each step of the sweep."""
    (q, x), (dq, dx) = primals, tangents
    inverse, log_det = _inverse_and_log_det(q)
    solved = (inverse * x[:, None]).sum(axis=0)
    moved = (solved * (2 * dx - (dq * solved[:, None]).sum(axis=0))).sum(axis=0)
    return (log_det, (x * solved).sum(axis=0)), ((inverse * dq).sum(axis=(0, 1)), moved)


class Trial(NamedTuple):
    """A row for each point to try. Periods from `first` up to `stop` count."""

    point: Scalar
    targets: Products
    presample: Scalar
    first: Scalar
    stop: Scalar


def _pair_start(c: Coefficients, given: tuple[list[Products], Scalar]) -> State:
    targets, presample = given
    first = tuple(first_state(c, x, presample) for x in targets)
    return tuple(intercept(c, x) for x in targets), first, log_normaliser_of(c, 2)


def _pair_period(fixed: tuple[Coefficients, State], now: State) -> State:
    (c, level), ((q, total), left, right, counted) = fixed, now
    own, other, shared = q
    root = lax.rsqrt(own * other)
    rho = shared * root
    det = 1 - rho * rho
    distance = (left * left + right * right - 2 * left * right * rho) / det
    seen = products(left, left), products(right, right), products(left, right)
    term = log_kernel(c, 2, jnp.log(det), distance)
    return tuple(map(partial(step, c), level, q, seen)), total + counted * term


def pair_kernel(
    form: Form, layout: Layout, items: tuple[Trial, Scalar, Scalar], _: None
) -> jax.Array:
    """Each pair's log-likelihood and then its gradient, as (groups, 5, pairs).

    An item is a group of pairs, which lie along every array's last axis. The residuals have time
    before that, and a target has the two diagonal entries and then the other.
    """
    groups = len(items[1])
    trial, left, right = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), items
    )

    def run(trial: Trial, left: jax.Array, right: jax.Array, longest: jax.Array) -> jax.Array:
        like = trial.presample
        c = coefficients(form, [jets.variable(x, k) for k, x in enumerate(trial.point)])
        given = ([Products(*entry) for entry in zip(*trial.targets, strict=True)], like)
        level, first, peak = JetFunction(_pair_start, c, given, like, 1)(given)
        start = (first, jets.scaled(peak, (trial.stop - trial.first).astype(like.dtype)))
        period = JetFunction(_pair_period, (c, level), (start, like, like, like), like, 1)

        def body(t: jax.Array, state: State) -> State:
            counted = ((t >= trial.first) & (t < trial.stop)).astype(like.dtype)
            return period((state, row(left, t), row(right, t), counted))

        total = jets.loop(layout, body, start, longest, len(left), like)[1]
        return jnp.stack([total.value, *jets.dense(total, len(NAMES), like)[0]])

    found = fuse(layout, run, trial, left, right, trial.stop.max())
    return found.reshape(len(found), groups, -1).swapaxes(0, 1)


def _first_states(c: Coefficients, trial: Trial, stretches: jax.Array) -> jax.Array:
    """Q as each stretch begins."""
    span, added = stretches.shape[1], gathered(c, trial.targets, stretches)
    first = first_state(c, trial.targets, trial.presample)
    return lax.scan(lambda q, own: (c.b**span * q + own, q), first, added)[1]


def _whole_loglik(
    c: Coefficients, parts: int, trial: Trial, z: jax.Array, part: jax.Array
) -> jax.Array:
    def own(x: jax.Array) -> jax.Array:
        """This part's stretches, as the last axis."""
        return jnp.moveaxis(x.reshape(parts, SEGMENTS, *x.shape[1:])[part], 0, -1)

    size, level = z.shape[1], intercept(c, trial.targets)[..., None]
    stretches = z.reshape(parts * SEGMENTS, -1, size)
    time = own(jnp.arange(len(z), dtype=np.int32).reshape(parts * SEGMENTS, -1))
    counted = (time >= trial.first) & (time < trial.stop)

    def period(carry: Scalar, now: tuple[jax.Array, jax.Array]) -> tuple[Scalar, None]:
        (q, total), (values, counts) = carry, now
        diagonal = q.reshape(size * size, SEGMENTS)[:: size + 1]
        log_det, distance = log_det_and_distance(q, values * jnp.sqrt(diagonal))
        term = log_kernel(c, size, log_det - fast_log(diagonal).sum(axis=0), distance)
        return (step(c, level, q, outer_products(values)), total + jnp.where(counts, term, 0)), None

    start = (own(_first_states(c, trial, stretches)), jnp.zeros(SEGMENTS, z.dtype))
    total = lax.scan(period, start, (own(stretches), counted))[0][1].sum()
    return total + counted.sum() * log_normaliser_of(c, size)


def whole_kernel(
    static: tuple[Form, int], layout: Layout, items: tuple[Trial, Scalar, Scalar], _: None
) -> jax.Array:
    """A log-likelihood and then its gradient, from each panel of residuals (periods, assets).

    Time is cut into as many parts as `static` says, and an item ends with the number of its own.
    """
    form, parts = static

    def one(trial: Trial, z: jax.Array, part: jax.Array) -> jax.Array:
        def loglik(used: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
            c = coefficients(form, dict(zip(form.used, used, strict=True)))
            return (_whole_loglik(c, parts, trial, z, part),) * 2

        slopes, value = jax.jacfwd(loglik, has_aux=True)([trial.point[k] for k in form.used])
        gradient = jnp.zeros(len(NAMES)).at[np.array(form.used)].set(jnp.stack(slopes))
        return jnp.concatenate([value[None], gradient])

    return jax.vmap(one)(*items)
