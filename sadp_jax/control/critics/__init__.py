"""Critics: they learn the Q-function."""
