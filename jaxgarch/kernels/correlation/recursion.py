"""One period of the correlation models. Every function works entry by entry, on any shape."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.limits import check_choice
from jaxgarch.models.laws.student import log_normaliser
from jaxgarch.models.parameter import Scalar

NAMES = ("a", "b", "g", "nu")
_CORRELATIONS = {"ccc": (), "dcc": ("a", "b"), "adcc": ("a", "b", "g")}
_DISTS = {"normal": (), "t": ("nu",)}


class Form(NamedTuple):
    """Whether g and nu exist. CCC is DCC at a = b = 0."""

    asymmetric: bool
    student: bool

    @property
    def used(self) -> list[int]:
        """The positions in `NAMES` that the likelihood reads."""
        return [0, 1, *[2] * self.asymmetric, *[3] * self.student]


class Coefficients(NamedTuple):
    """`g` and `nu` are None where the model has none."""

    a: Scalar
    b: Scalar
    g: Scalar
    nu: Scalar


class Products(NamedTuple):
    """z z' and n n', for residuals z and n = min(z, 0). Their long-run values are the targets."""

    whole: Scalar
    negative: Scalar


def parameter_names(correlation: str, dist: str) -> list[str]:
    check_choice("correlation", correlation, _CORRELATIONS)
    check_choice("dist", dist, _DISTS)
    return [*_CORRELATIONS[correlation], *_DISTS[dist]]


def form_of(names: list[str]) -> Form:
    return Form("g" in names, "nu" in names)


def follows_rmgarch(convention: str) -> bool:
    check_choice("convention", convention, ("jaxgarch", "rmgarch"))
    return convention == "rmgarch"


def presample_under(convention: str, *, searching: bool = False) -> float:
    """For `first_state`. rmgarch estimates under zeros, and reports under ones."""
    return float(not searching) if follows_rmgarch(convention) else math.nan


def coefficients(form: Form, point: Scalar) -> Coefficients:
    """From values in the order of `NAMES`."""
    return Coefficients(*(point[k] if k in form.used else None for k in range(len(NAMES))))


def products(left: Scalar, right: Scalar) -> Products:
    return Products(left * right, jnp.minimum(left, 0) * jnp.minimum(right, 0))


def outer_products(z: jax.Array) -> Products:
    """With assets along the first axis."""
    return products(z[:, None], z[None])


def news(c: Coefficients, seen: Products) -> Scalar:
    return c.a * seen.whole if c.g is None else c.a * seen.whole + c.g * seen.negative


def intercept(c: Coefficients, targets: Products) -> Scalar:
    return (1 - c.b) * targets.whole - news(c, targets)


def step(c: Coefficients, level: Scalar, q: Scalar, seen: Products) -> Scalar:
    """The next Q, where `level` is the `intercept`."""
    return level + news(c, seen) + c.b * q


def gathered(c: Coefficients, targets: Products, z: Scalar) -> Scalar:
    """What residuals (..., periods, assets) add to a Q that fades by b in each of those periods.

    The recursion is linear, so matrix products skip its steps. For NumPy and JAX arrays alike.
    """
    faded = c.b ** np.arange(z.shape[-2], dtype=np.int32)[::-1]
    seen = Products(*((x.mT * faded) @ x for x in (z, z.clip(max=0))))
    return faded.sum() * intercept(c, targets) + news(c, seen)


def first_state(c: Coefficients, targets: Products, presample: Scalar) -> Scalar:
    """The first Q. Every presample product is `presample`, or its target if that is NaN."""
    before = Products(*(jnp.where(jnp.isnan(presample), x, presample) for x in targets))
    return step(c, intercept(c, targets), targets.whole, before)


def log_normaliser_of(c: Coefficients, size: int) -> Scalar:
    """The log-density at zero of `size` uncorrelated innovations of unit variance."""
    if c.nu is None:
        return -size / 2 * math.log(2 * math.pi)
    if size == 2:
        return jnp.log(c.nu / (c.nu - 2) / (2 * math.pi))
    # The ratio of gammas is built up in whole steps, since their logs cancel at large nu.
    odd = size % 2
    ratios = (c.nu + odd + 2 * jnp.arange(size // 2, dtype=c.nu.dtype)) / (c.nu - 2)
    whole = jnp.log(ratios / (2 * math.pi)).sum()
    return whole + odd * (log_normaliser(c.nu) + 0.5 * jnp.log(c.nu / (c.nu - 2)))


def log_kernel(c: Coefficients, size: int, log_det: Scalar, distance: Scalar) -> Scalar:
    """The rest of the log-density, from log det R and z' inverse(R) z."""
    if c.nu is None:
        return -0.5 * (log_det + distance)
    return -0.5 * (log_det + (c.nu + size) * jnp.log1p(distance * (1 / (c.nu - 2))))


def correlation_of(q: Scalar) -> Scalar:
    """Q scaled to a unit diagonal."""
    scale = q.diagonal() ** 0.5
    return q / (scale[:, None] * scale)


def targets_of(z: Scalar, convention: str) -> Products:
    """The targets of residuals (periods, assets), for NumPy and JAX arrays alike."""

    def covariance(x: Scalar) -> Scalar:
        centred = x - x.mean(axis=0)
        return centred.T @ centred / (len(x) - 1)

    n = z * (z < 0)
    negative = covariance(n) if follows_rmgarch(convention) else n.T @ n / len(n)
    return Products(covariance(z), negative)
