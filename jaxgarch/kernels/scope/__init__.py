"""ScoPe's kernels. `method` is the paper; the other files serve it or tune it."""
