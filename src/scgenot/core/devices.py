"""What the hardware offers, and how arrays of any length pass through compiled functions of one shape."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@cache
def has_bfloat16() -> bool:
    """Whether the default device multiplies bfloat16 matrices natively. Elsewhere they are slower than float32."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        capability = str(getattr(device, "compute_capability", "8"))
        return not capability.replace(".", "").isdigit() or float(capability) >= 8
    try:
        return bool({"avx512_bf16", "amx_bf16"} & set(Path("/proc/cpuinfo").read_text().split()))
    except OSError:
        return False


def use_bfloat16(precision: str) -> bool:
    """Resolve the `precision` option."""
    return has_bfloat16() if precision == "auto" else precision == "bfloat16"


def distribute(arrays: Any, axis: int | None = None) -> Any:
    """Put host arrays on all devices of all processes: split along `axis`, or else copied.

    Compiled functions follow their inputs, so this alone makes training and prediction data-parallel.
    """
    if jax.device_count() == 1:
        return jax.device_put(arrays)

    def place(array: np.ndarray) -> jax.Array:
        split = axis is not None and array.shape[axis] % jax.device_count() == 0
        layout = PartitionSpec(*[None] * (axis or 0), "cells") if split else PartitionSpec()
        return jax.make_array_from_callback(
            array.shape, NamedSharding(Mesh(jax.devices(), "cells"), layout), array.__getitem__
        )

    return jax.tree.map(lambda leaf: place(np.asarray(leaf)), arrays)


def whole_shares(size: int) -> int:
    """The least size from `size` up that the devices can share evenly."""
    return -(-size // jax.device_count()) * jax.device_count()


def _collect(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array, tiled=True))


def map_rows(function: Callable[..., Any], weights: Any, arrays: tuple[np.ndarray, ...], size: int) -> Any:
    """Apply ``function(weights, *chunks)`` to chunks of exactly `size` rows, and join the results on the host."""
    n, weights, size = len(arrays[0]), distribute(weights), whole_shares(size)
    results = []
    for start in range(0, n, size):
        chunks = [array[start : start + size] for array in arrays]
        if start + size > n:
            chunks = [np.pad(chunk, [(0, size - len(chunk))] + [(0, 0)] * (chunk.ndim - 1), "edge") for chunk in chunks]
        results.append(function(weights, *distribute(chunks, axis=0)))
        # One chunk runs while the next is prepared; a longer queue would only hold memory.
        jax.block_until_ready(results[-2:-1])
    return jax.tree.map(lambda *parts: np.concatenate([_collect(part) for part in parts])[:n], *results)
