"""Monte Carlo likelihood ratio tests and sets. `algorithms` is the paper."""
