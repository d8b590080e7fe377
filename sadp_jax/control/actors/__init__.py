"""Actors: they plan the stack, and do nothing else."""
