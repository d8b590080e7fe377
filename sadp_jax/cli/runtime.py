"""Set JAX up for a command: its device, precision, compilation cache and partner processes."""

import logging
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from sadp_jax.cli.options import Bits, Platform

HEARTBEAT_SECONDS = 30  # a process that is silent for this long counts as lost
START_SECONDS = 120


def start(
    device: Platform = Platform.CPU,
    precision: Bits = Bits.DOUBLE,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Configure JAX, before anything has been computed."""
    import jax

    jax.config.update("jax_enable_x64", precision == Bits.DOUBLE)
    _use_cache()
    if device == Platform.CPU:
        jax.config.update("jax_platforms", "cpu")
    if coordinator or processes or process_id is not None:
        _join_job(coordinator, processes, process_id)
    if device == Platform.GPU:
        logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
        try:
            jax.config.update("jax_default_device", jax.local_devices(backend="gpu")[0])
        except RuntimeError:
            raise ValueError(
                'JAX finds no GPU: with an NVIDIA card, run pip install ".[cuda]" in the sadp_jax checkout; '
                "or use --device cpu"
            ) from None


def _use_cache() -> None:
    import jax

    with suppress(OSError, RuntimeError):  # without a place for it, commands only start more slowly
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = jax.config.values["jax_compilation_cache_dir"] or str(home / "sadp_jax")
        if "://" not in folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A cache entry that cannot be read or written is compiled again, which is all that a user would do about it.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _join_job(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    if coordinator != "auto" and (coordinator is None or processes is None or process_id is None):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below --processes ({processes})")
    address = None if coordinator == "auto" else coordinator
    if address is not None and not address.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT or auto, got {address!r}")
    jax.distributed.initialize(
        address,
        processes,
        process_id,
        initialization_timeout=START_SECONDS,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        coordinator_bind_address=address,  # not every interface
    )
    # The exchanges print greetings from C++, which must not end up in a script's JSON: only Python keeps stdout.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)


def is_main() -> bool:
    """Whether this process is the one that prints and writes."""
    import jax

    return jax.process_index() == 0


def leave_job(status: int) -> None:
    """After a failure, exit at once: JAX's orderly shutdown would wait for processes that may be gone."""
    if status and "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
