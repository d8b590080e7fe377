"""Stacked adaptive dynamic programming in JAX."""
