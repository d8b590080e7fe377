"""Learns the vector field, and filters the state with it."""
