"""A controller for plants outside JAX: NumPy in, NumPy out."""
