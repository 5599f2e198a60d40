"""The normal quantile, in a form that vectorises on a CPU as JAX's own does not.

From Wichura, "Algorithm AS 241: The Percentage Points of the Normal Distribution".
"""

import jax.numpy as jnp

from jaxgarch.models.parameter import Scalar
from jaxgarch.models.special import fast_log

# (numerator, denominator) coefficients, from the highest power down.
_CENTRE = (
    (2509.0809287301227, 5226.495278852854),
    (33430.57558358813, 28729.085735721943),
    (67265.7709270087, 39307.89580009271),
    (45921.95393154987, 21213.794301586597),
    (13731.69376550946, 5394.196021424751),
    (1971.5909503065513, 687.1870074920579),
    (133.14166789178438, 42.31333070160091),
    (3.3871328727963665, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 1.0507500716444169e-09),
    (0.022723844989269184, 0.0005475938084995345),
    (0.2417807251774506, 0.015198666563616457),
    (1.2704582524523684, 0.14810397642748008),
    (3.6478483247632045, 0.6897673349851),
    (5.769497221460691, 1.6763848301838038),
    (4.630337846156546, 2.053191626637759),
    (1.4234371107496835, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.0442631033899397e-15),
    (2.7115555687434876e-05, 1.421511758316446e-07),
    (0.0012426609473880784, 1.8463183175100548e-05),
    (0.026532189526576124, 0.0007868691311456133),
    (0.29656057182850487, 0.014875361290850615),
    (1.7848265399172913, 0.1369298809227358),
    (5.463784911164114, 0.599832206555888),
    (6.657904643501103, 1.0),
)


def _polynomials(coefficients: tuple[tuple[float, float], ...], x: Scalar) -> tuple[Scalar, Scalar]:
    top, bottom = coefficients[0]
    for above, below in coefficients[1:]:
        top, bottom = top * x + above, bottom * x + below
    return top, bottom


def normal_quantile(u: Scalar) -> Scalar:
    offset, tail = u - 0.5, jnp.minimum(u, 1 - u)
    depth = jnp.sqrt(-fast_log(jnp.where(tail == 0, 0.5, tail)))
    central = jnp.abs(offset) <= 0.425
    pieces = zip(
        _polynomials(_CENTRE, 0.180625 - offset * offset),
        _polynomials(_TAIL, depth - 1.6),
        _polynomials(_FAR_TAIL, depth - 5),
        strict=True,
    )
    top, bottom = (jnp.where(central, a, jnp.where(depth <= 5, b, c)) for a, b, c in pieces)
    size = jnp.where(tail == 0, jnp.inf, top / bottom)
    return jnp.where(central, offset, jnp.sign(offset)) * size
