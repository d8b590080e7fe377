"""Rewrites of traced programs that make small ones fast. This floor knows JAX and nothing of control."""
