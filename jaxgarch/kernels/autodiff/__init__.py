"""Gradients and Hessians carried forward through a recursion, from its step alone."""
