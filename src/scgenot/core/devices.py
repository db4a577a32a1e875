"""The devices of this process: what the hardware offers, and how arrays are spread over it."""

import math
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from scgenot.core.processes import process

# NVIDIA's GPUs multiply bfloat16 natively from this compute capability on, and processors with one of these features.
_BFLOAT16_CAPABILITY = 8
_BFLOAT16_FLAGS = {"avx512_bf16", "amx_bf16"}

# The id of the process in which we first used JAX.
_jax_process_id: int | None = None


def is_forked() -> bool:
    """Whether this is a forked copy of a process that had used JAX. It lacks JAX's threads, and would wait for ever."""
    return _jax_process_id not in (None, os.getpid())


def claim_jax() -> None:
    """Note that this process uses JAX, or refuse if it cannot."""
    global _jax_process_id
    if is_forked():
        raise RuntimeError(
            "This process was forked after a fit or a prediction, and JAX would hang in it. "
            "Start workers with multiprocessing.get_context('spawn'), or with joblib, "
            "and let each open the model with sg.load."
        )
    _jax_process_id = os.getpid()


@cache
def processor_flags() -> frozenset[str]:
    """The processor's features, where Linux lists them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    for line in lines:
        # x86 calls them flags, and ARM features.
        if line.startswith(("flags", "Features")):
            _, _, flags = line.partition(":")
            return frozenset(flags.split())
    return frozenset()


@cache
def has_bfloat16() -> bool:
    """Whether the default device multiplies bfloat16 matrices natively. Elsewhere they are slower than float32."""
    import jax

    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return bool(_BFLOAT16_FLAGS & processor_flags())
    # Accelerators without a numeric capability, such as TPUs, are taken to have it.
    capability = str(getattr(device, "compute_capability", ""))
    is_numeric = capability.replace(".", "").isdigit()
    return not is_numeric or float(capability) >= _BFLOAT16_CAPABILITY


def use_bfloat16(precision: str) -> bool:
    """Resolve the option `precision`."""
    if precision != "auto":
        return precision == "bfloat16"
    # Several processes must run the same program, and their machines may differ.
    _, n_processes = process()
    return n_processes == 1 and has_bfloat16()


def has_accelerator() -> bool:
    """Whether JAX's default device is a GPU or a TPU."""
    import jax

    return bool(jax.default_backend() != "cpu")


def has_several_devices() -> bool:
    """Whether this process has used JAX on more than one device."""
    return _jax_process_id is not None and "jax" in sys.modules and sys.modules["jax"].local_device_count() > 1


def distribute(arrays: Any, axis: int | None = None) -> Any:
    """Put a tree of host arrays on all devices of this process: sharded along `axis`, or else replicated.

    Compiled functions follow their inputs, so this alone makes training and prediction data-parallel.
    """
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    claim_jax()
    n_devices = jax.local_device_count()
    if n_devices == 1:
        # A compiled program takes host arrays, and copies them faster than a separate call does.
        return arrays
    mesh = Mesh(jax.local_devices(), "cells")

    def place(leaf: Any) -> Any:
        array = np.asarray(leaf)
        partition = PartitionSpec()
        if axis is not None and array.shape[axis] % n_devices == 0:
            leading_axes = [None] * axis
            partition = PartitionSpec(*leading_axes, "cells")
        sharding = NamedSharding(mesh, partition)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, arrays)


def round_up_to_devices(size: int) -> int:
    """The least multiple of the number of devices that is at least `size`."""
    import jax

    n_devices = jax.local_device_count()
    return math.ceil(size / n_devices) * int(n_devices)


def map_rows(
    function: Callable[..., Any],
    constants: tuple[Any, ...],
    arrays: tuple[np.ndarray, ...],
    chunk_size: int,
) -> Any:
    """Apply ``function(*constants, *chunks)`` to chunks of the rows of `arrays`, and join the results on the host.

    The last chunk is padded, so that a function that was compiled for one shape serves any number of rows.
    """
    import jax

    n_rows = len(arrays[0])
    constants = distribute(constants)
    chunk_size = round_up_to_devices(chunk_size)
    results = []
    for start in range(0, n_rows, chunk_size):
        chunks = [_chunk(array, start, chunk_size) for array in arrays]
        results.append(function(*constants, *distribute(chunks, axis=0)))
        # One chunk runs while the next is prepared; a longer queue would only hold memory.
        jax.block_until_ready(results[-2:-1])

    def join(*parts: Any) -> np.ndarray:
        return np.concatenate(parts)[:n_rows]

    return jax.tree.map(join, *results)


def _chunk(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """Exactly `size` rows from `start` on, as float32. Beyond the end, the last row is repeated."""
    chunk = array[start : start + size].astype(np.float32, copy=False)
    if len(chunk) == size:
        return chunk
    padding = [(0, 0)] * chunk.ndim
    padding[0] = (0, size - len(chunk))
    return np.pad(chunk, padding, "edge")
