"""Permutation intervals aimed at one quantity each, as docs/methods/intervals.md describes."""
