"""ScoPe regions. The method itself is in `kernels.scope.method`."""
