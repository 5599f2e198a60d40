"""Models as frozen values: a variance family, a mean and an innovation law. JAX only."""
