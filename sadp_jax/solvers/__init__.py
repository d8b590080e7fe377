"""Numerical problems that every controller may pose. Their derivatives are those of the solutions."""
