"""Targets: the steady state to steer for, and the problem as it is seen from there."""
