"""Closed-loop runs: one, or many across cores, devices and hosts."""
