"""The caller's panel and weights: aligning and checking them, and reasons to doubt them."""
