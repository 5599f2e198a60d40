"""Permutation intervals aimed at one quantity each, as docs/intervals.md describes."""
