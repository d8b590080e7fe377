"""Set JAX up for a command: its device, precision, compilation cache and partner processes."""

import logging
import os
import signal
import sys
from contextlib import suppress

from sadp_jax.cli import cache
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
    cache.use()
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


def _join_job(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    if coordinator != "auto" and (coordinator is None or processes is None or process_id is None):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below --processes ({processes})")
    address = None if coordinator == "auto" else coordinator
    if address is not None and not address.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT or auto, got {address!r}")
    on_termination = signal.getsignal(signal.SIGTERM)
    jax.distributed.initialize(
        address,
        processes,
        process_id,
        initialization_timeout=START_SECONDS,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        coordinator_bind_address=address,  # not every interface
    )
    # JAX's preemption service has taken SIGTERM over, and only notes it for programs that ask.
    signal.signal(signal.SIGTERM, on_termination or signal.SIG_DFL)
    # The exchanges print greetings from C++, which must not end up in a script's JSON: only Python keeps stdout.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)


def is_main() -> bool:
    """Whether this process is the one that prints and writes."""
    import jax

    return jax.process_index() == 0


def _in_job() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def await_job() -> None:
    """Wait until the job's other processes have done their part, and raise an error if one could not."""
    if _in_job():
        from sadp_jax.simulation import hosts

        hosts.roll_call()


def leave_job(status: int, error: Exception | None = None, message: str = "") -> None:
    """After an error, have the job's other processes stop too. After Ctrl-C or the loss of one, exit at once."""
    if not (status and _in_job()):
        return
    import jax

    from sadp_jax.simulation import hosts

    sys.stdout.flush()
    sys.stderr.flush()
    if error is not None and not isinstance(error, hosts.Lost):
        with suppress(Exception, KeyboardInterrupt):
            if not isinstance(error, hosts.Stopped):
                hosts.announce_failure(message)
            jax.distributed.shutdown()  # process 0 must be the last to go, or JAX aborts the others
    os._exit(status)  # JAX's own shutdown at exit would wait for processes that may be gone
