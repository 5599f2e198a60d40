"""The command line: parse, call, print. Nothing here imports JAX until a command runs."""
