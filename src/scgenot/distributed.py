"""Running one fit in several processes."""

import functools
import ipaddress
import os
import signal
import threading
from typing import Any

from scgenot._validation import as_count
from scgenot.core.devices import claim_jax
from scgenot.core.processes import exchange

# Processes may finish far apart, so at the end they wait for each other this many times as long as at the start.
_SHUTDOWN_TIMEOUT_FACTOR = 10


def initialize(
    coordinator: str,
    n_processes: int,
    process_id: int,
    *,
    timeout: int = 60,
    listen_on: str | None = None,
) -> None:
    """Join other processes, which then share reading, plans, training and prediction. Call it before any fit.

    Every process then makes the same calls on the same data, and gets the same results.

    Parameters
    ----------
    coordinator
        ``host:port`` of process 0. The traffic is not encrypted.
    n_processes, process_id
        How many there are, and this one's number from 0.
    timeout
        Seconds to wait for the others to start, and without a sign of life before one counts as dead.
    listen_on
        The ``host:port`` on which process 0 listens, if its name means another interface to itself than to the others.
        By default ``JAX_COORDINATOR_BIND_ADDRESS``, or else `coordinator`.

    Returns
    -------
    Nothing.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.distributed.initialize("7777", n_processes=2, process_id=0)
    Traceback (most recent call last):
    ValueError: The coordinator must be host:port, such as 127.0.0.1:7777, not '7777'.
    """
    import jax

    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"The coordinator must be host:port, such as 127.0.0.1:7777, not {coordinator!r}.")
    process_id = as_count(process_id, "process_id", least=0)
    n_processes = as_count(n_processes, "n_processes")
    if process_id >= n_processes:
        raise ValueError(f"process_id must be below n_processes={n_processes}, not {process_id}.")
    if _is_loopback(host):
        _keep_collectives_on("127.0.0.1")

    bind_address = listen_on or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
    sigterm_handler = signal.getsignal(signal.SIGTERM)
    jax.distributed.initialize(
        coordinator,
        n_processes,
        process_id,
        coordinator_bind_address=bind_address,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=timeout,
        shutdown_timeout_seconds=_SHUTDOWN_TIMEOUT_FACTOR * timeout,
        # Under Slurm, JAX would otherwise give each process a single GPU.
        cluster_detection_method="deactivate",
    )
    # JAX takes SIGTERM for a notice of preemption, and goes on. Only the main thread can put the handler back.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if sigterm_handler is not None and is_main_thread:
        signal.signal(signal.SIGTERM, sigterm_handler)
    # The first exchange connects the processes, and would give up on one that arrives half a minute late.
    claim_jax()
    exchange({})


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def _keep_collectives_on(address: str) -> None:
    """JAX has no setting for where its CPU collectives listen, and they would take the machine's public address."""
    from jaxlib import _jax

    library: Any = _jax
    make_collectives: Any = getattr(library, "make_gloo_tcp_collectives", None)
    # A compiled function shows its parameters only in its docstring.
    signature = make_collectives.__doc__ or ""
    if "hostname" not in signature:
        raise RuntimeError(
            "This jaxlib cannot be told to keep its collectives on loopback, so they would listen on a "
            "public address. Use one process, or install the jax 0.10 that this was tested with."
        )
    library.make_gloo_tcp_collectives = functools.partial(make_collectives, hostname=address)
