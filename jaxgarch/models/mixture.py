"""`Mixture`: a shock that is the law times one of several volatilities, each with a probability."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.models.laws import tail_probability
from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import Params, Scalar, State, total
from jaxgarch.models.process import Shock, shock_of
from jaxgarch.models.special import elementwise

COLLAPSED_SHARE = 0.01
"""A part with less than this share of the returns' variance has collapsed onto a few of them."""
_MOST_STEPS = 60


class Mixture(NamedTuple):
    """One period's distribution, as `Process.predict` may give it.

    Its residual is the value that has, under the distribution, the same probability below it as the
    shock has under the mixture. Simulation takes the way back, and both need the distribution's
    `cdf`.

    Attributes:
        weights: A tuple of probabilities that add up to 1.
        variances: A tuple with the variance that goes with each.
    """

    weights: State
    variances: State

    @property
    def variance(self) -> Scalar:
        """The shock's variance."""
        return total(w * h for w, h in zip(*self, strict=True))

    def _joint(self, p: Params, law: Law, shock: Scalar) -> tuple[list[Scalar], Scalar]:
        """Each weight times its density, over exp of the second result, lest all underflow."""
        terms = [law.log_term(shock, h, p) for h in self.variances]
        largest = reduce(jnp.maximum, map(lax.stop_gradient, terms))
        return [w * jnp.exp(x - largest) for w, x in zip(self.weights, terms, strict=True)], largest

    def log_density(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        """The log-likelihood of the shock's value."""
        joint, largest = self._joint(p, law, shock)
        return jnp.log(total(joint)) + largest

    def posterior(self, p: Params, law: Law, shock: Scalar) -> State:
        """The weights once the shock's value is seen, by Bayes's rule."""
        joint = self._joint(p, law, shock)[0]
        inverse = 1 / total(joint)
        return tuple(x * inverse for x in joint)

    def shock(self, p: Params, law: Law, innovation: Shock) -> Shock:
        """The shock that a draw from the distribution gives."""
        return shock_of(_matched(law, p, innovation.value, _THE_LAW, self))

    def innovation(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        """The residual of the shock's value."""
        return _matched(law, p, shock, self, _THE_LAW)


_THE_LAW = Mixture((1.0,), (1.0,))


def merged_pairs(mixture: Mixture, shares: Sequence[Scalar]) -> Iterator[Mixture]:
    """For each pair of parts, the mixture in which both have their average variance."""
    for j, k in combinations(range(len(shares)), 2):
        h = list(mixture.variances)
        h[j] = h[k] = (shares[j] * h[j] + shares[k] * h[k]) / (shares[j] + shares[k])
        yield mixture._replace(variances=tuple(h))


def _matched(law: Law, p: Params, value: Scalar, source: Mixture, target: Mixture) -> Scalar:
    """The quantile of `target` at the probability that `value` has under `source`."""
    shapes = {item.name: p[item.name] for item in law.parameters}
    return elementwise(partial(_solved, law))(shapes, value, source, target)


def _tail(law: Law, p: Params, of: Mixture, sign: Scalar, size: Scalar) -> tuple[Scalar, Scalar]:
    """The probability beyond `sign` times `size`, and the density there."""
    weights, inverse = (
        jnp.array(of.weights, size.dtype),
        jnp.array(of.variances, size.dtype) ** -0.5,
    )
    z = sign * size * inverse
    density = jnp.exp(law.log_density(z, p)) * inverse
    return (weights * tail_probability(law, p, z, sign > 0)).sum(), (weights * density).sum()


def _solved(law: Law, p: Params, value: Scalar, source: Mixture, target: Mixture) -> Scalar:
    """Newton's method on the log of the tail's probability, with bisection as its guard.

    Scaling a law leaves its probability below zero alone, so the answer has the value's sign.
    """
    sign = jnp.where(value < 0, -1, 1).astype(value.dtype)
    size, precision = sign * value, jnp.finfo(value.dtype)
    wanted = _tail(law, p, source, sign, size)[0]
    theirs, ours = (jnp.array(x.variances, value.dtype) ** 0.5 for x in (source, target))
    # Where the probability underflows, the widest parts alone decide.
    remote, far_out = ~(wanted > precision.tiny**0.8), size * ours.max() / theirs.max()
    log_wanted = jnp.log(jnp.where(remote, 0.5, wanted))

    def newton_step(p: Params, target: Mixture, log_wanted: Scalar, at: Scalar) -> Scalar:
        probability, density = _tail(law, p, target, sign, at)
        return (jnp.log(probability) - log_wanted) * probability / density

    known = lax.stop_gradient((p, target, log_wanted))

    def improve(carry: State) -> State:
        at, low, high, _, count = carry
        step = newton_step(*known, at)
        low, high = jnp.where(step > 0, at, low), jnp.where(step > 0, high, at)
        inside = (at + step >= low) & (at + step <= high)
        following = jnp.where(inside, at + step, jnp.sqrt(low) * jnp.sqrt(high))
        return following, low, high, jnp.abs(following - at), count + 1

    ends = (size * ours.min() / theirs.max(), size * ours.max() / theirs.min())
    guess = size * jnp.sqrt(target.variance / source.variance).astype(value.dtype)
    guess, low, high, floor = lax.stop_gradient((guess, *ends, 0.01 * ours.min()))

    def unfinished(carry: State) -> jax.Array:
        moving = carry[3] > precision.eps**0.3 * (carry[0] + floor)
        return moving & ~remote & (carry[4] < _MOST_STEPS)

    at = lax.while_loop(unfinished, improve, (guess, low, high, guess + floor, 0))[0]
    # One more step doubles the digits, and carries the derivatives.
    at = jnp.where(remote, floor, at)
    return sign * jnp.where(remote, far_out, at + newton_step(p, target, log_wanted, at))
