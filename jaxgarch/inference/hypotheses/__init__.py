"""Tests of a hypothesis that leaves some parameters free: a restriction, or no break."""
