"""Recorded logs, read as people really save them. What is accepted and refused is in docs/log-files.md."""

from sadp_jax.files.logs.log import Log
from sadp_jax.files.logs.reader import read_log

__all__ = ["Log", "read_log"]
