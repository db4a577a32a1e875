"""What the hardware offers, and how arrays of any length pass through compiled functions of one shape."""

import io
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

# The process in which we first used JAX.
_owner: int | None = None


def is_forked() -> bool:
    """Whether this is a forked copy of a process that had used JAX. It lacks JAX's threads, and would wait for ever."""
    return _owner not in (None, os.getpid())


def claim_jax() -> None:
    """Note that this process uses JAX, or refuse if it cannot."""
    global _owner
    if is_forked():
        raise RuntimeError(
            "This process was forked after a fit or a prediction, and JAX would hang in it. Start workers with "
            "multiprocessing.get_context('spawn'), or with joblib, and let each open the model with sg.load."
        )
    _owner = os.getpid()


@cache
def processor_flags() -> frozenset[str]:
    """The processor's features, where Linux lists them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line.split()[2:] for line in lines if line.startswith(("flags", "Features"))), []))


@cache
def has_bfloat16() -> bool:
    """Whether the default device multiplies bfloat16 matrices natively. Elsewhere they are slower than float32."""
    import jax

    device = jax.local_devices()[0]
    if device.platform != "cpu":
        capability = str(getattr(device, "compute_capability", "8"))
        return not capability.replace(".", "").isdigit() or float(capability) >= 8
    return bool({"avx512_bf16", "amx_bf16"} & processor_flags())


def use_bfloat16(precision: str) -> bool:
    """Resolve the `precision` option."""
    if precision == "auto":
        # Several processes must run the same program, and their machines may differ.
        return process()[1] == 1 and has_bfloat16()
    return precision == "bfloat16"


def distribute(arrays: Any, axis: int | None = None) -> Any:
    """Put host arrays on all devices of all processes: split along `axis`, or else copied.

    Compiled functions follow their inputs, so this alone makes training and prediction data-parallel.
    """
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    claim_jax()
    if jax.device_count() == 1:
        return jax.device_put(arrays)

    def place(array: np.ndarray) -> Any:
        split = axis is not None and array.shape[axis] % jax.device_count() == 0
        layout = PartitionSpec(*[None] * (axis or 0), "cells") if split else PartitionSpec()
        return jax.make_array_from_callback(
            array.shape, NamedSharding(Mesh(jax.devices(), "cells"), layout), array.__getitem__
        )

    return jax.tree.map(lambda leaf: place(np.asarray(leaf)), arrays)


def whole_shares(size: int) -> int:
    """The least size from `size` up that the devices can share evenly."""
    import jax

    return -(-size // jax.device_count()) * jax.device_count()


def _collect(array: Any) -> np.ndarray:
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array, tiled=True))


def map_rows(function: Callable[..., Any], fixed: tuple[Any, ...], arrays: tuple[np.ndarray, ...], size: int) -> Any:
    """Apply ``function(*fixed, *chunks)`` to chunks of exactly `size` rows, and join the results on the host."""
    import jax

    n, fixed, size = len(arrays[0]), distribute(fixed), whole_shares(size)
    results = []
    for start in range(0, n, size):
        chunks = [array[start : start + size].astype(np.float32, copy=False) for array in arrays]
        if start + size > n:
            chunks = [np.pad(chunk, [(0, size - len(chunk))] + [(0, 0)] * (chunk.ndim - 1), "edge") for chunk in chunks]
        results.append(function(*fixed, *distribute(chunks, axis=0)))
        # One chunk runs while the next is prepared; a longer queue would only hold memory.
        jax.block_until_ready(results[-2:-1])
    return jax.tree.map(lambda *parts: np.concatenate([_collect(part) for part in parts])[:n], *results)


def process() -> tuple[int, int]:
    """The number of this process, and how many there are."""
    joined = getattr(sys.modules.get("jax.distributed"), "is_initialized", bool)()
    return (sys.modules["jax"].process_index(), sys.modules["jax"].process_count()) if joined else (0, 1)


def exchange(own: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """The named lists of arrays of all processes, of which this one has its `own`."""
    from jax.experimental.multihost_utils import process_allgather

    arrays: dict[str, Any] = {f"{name} {i}": one for name, part in own.items() for i, one in enumerate(part)}
    np.savez(packed := io.BytesIO(), **arrays)
    content, found = np.frombuffer(packed.getvalue(), np.uint8), dict[str, list[np.ndarray]]()
    sizes = np.asarray(process_allgather(np.int32(len(content))))
    for row, size in zip(process_allgather(np.pad(content, (0, sizes.max() - len(content)))), sizes, strict=True):
        for key, array in np.load(io.BytesIO(row[:size].tobytes())).items():
            found.setdefault(key.rpartition(" ")[0], []).append(array)
    return found
