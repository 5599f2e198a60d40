"""Pure JAX: arrays in, arrays out, with no labels, checks or chunks."""
