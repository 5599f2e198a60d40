"""The `Region` type, the search that every method shares, and the asymptotic ellipsoid."""
