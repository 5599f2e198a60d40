"""Recognising that a device has run out of memory."""

import logging

import jax


def is_exhaustion(error: BaseException) -> bool:
    """JAX raises several classes for this, so only its words tell."""
    kinds = (jax.errors.JaxRuntimeError, ValueError)
    return isinstance(error, kinds) and "RESOURCE_EXHAUSTED" in str(error)


def halved(count: int, error: Exception) -> int:
    """How many items to try at once after `error`, which is raised again if fewer cannot help."""
    if not is_exhaustion(error) or count < 2:
        raise error
    logging.getLogger("jaxgarch").info("The device had no memory for %d items at once.", count)
    return count // 2
