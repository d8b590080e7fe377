"""Go on in plain JAX where a shortcut that rests on undocumented behaviour fails, or is switched off."""

import os
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

SWITCH = "SADP_PLAIN_JAX"

_retrying = ContextVar("retrying", default=False)


def is_plain() -> bool:
    """Whether a program that is being built must take no shortcut."""
    return _retrying.get() or os.environ.get(SWITCH, "").lower() not in ("", "0", "false", "no", "off")


def warn(shortcut: str, error: Exception) -> None:
    """Say that a shortcut was given up, and why."""
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.200}"
    warnings.warn(
        f"{shortcut} failed with this version of JAX ({cause}), so sadp_jax goes on without it, more slowly. "
        f"{SWITCH}=1 skips all such shortcuts",
        RuntimeWarning,
        stacklevel=2,
    )


def warn_of_c(error: OSError) -> None:
    """Say that the machine's C compiler is of no use, and why."""
    warnings.warn(
        f"compiling C failed ({error!s:.200}), so sadp_jax goes on without it, more slowly. SADP_CC=0 does not try",
        RuntimeWarning,
        stacklevel=2,
    )


class Shortcut:
    """Calls `fast`, and `plain` from the first time that only `plain` works. An error of both is the caller's own."""

    def __init__(self, name: str, fast: Callable[..., Any], plain: Callable[..., Any]) -> None:
        self.name, self.fast, self.plain, self.given_up = name, fast, plain, is_plain()

    def __call__(self, *arguments: Any) -> Any:
        failure = None
        if not self.given_up:
            try:
                return self.fast(*arguments)
            except Exception as error:  # a change in JAX can show as any kind
                failure = error
        token = _retrying.set(True)
        try:
            result = self.plain(*arguments)
        finally:
            _retrying.reset(token)
        if failure is not None:
            self.given_up = True
            warn(self.name, failure)
        return result
