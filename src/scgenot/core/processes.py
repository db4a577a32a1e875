"""The processes of a joint fit, and how they send each other arrays."""

import io
import sys
from typing import Any

import numpy as np

# Each new length of a message compiles a program, so lengths are rounded up to a multiple of this many bytes.
_MESSAGE_UNIT = 2**18


def process() -> tuple[int, int]:
    """The index of this process, and the number of processes. It does not import JAX."""
    is_initialized = getattr(sys.modules.get("jax.distributed"), "is_initialized", None)
    if is_initialized is None or not is_initialized():
        return 0, 1
    jax = sys.modules["jax"]
    return jax.process_index(), jax.process_count()


def exchange(local: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """Send this process's named lists of arrays to all processes, and return those of all."""
    from jax.experimental.multihost_utils import process_allgather

    # Gathering needs the same shape everywhere, so each process pads its bytes to the longest.
    content = _pack(local)
    # As two numbers, since JAX has no 64-bit integers by default.
    units, remainders = np.asarray(process_allgather(np.array(divmod(len(content), _MESSAGE_UNIT), np.int32))).T
    sizes = units.astype(np.int64) * _MESSAGE_UNIT + remainders
    padded = np.zeros((units.max() + 1, _MESSAGE_UNIT), np.uint8)
    padded.ravel()[: len(content)] = content

    gathered: dict[str, list[np.ndarray]] = {}
    for received, size in zip(process_allgather(padded), sizes, strict=True):
        gathered |= _unpack(received.ravel()[:size])
    return gathered


def _pack(lists: dict[str, list[np.ndarray]]) -> np.ndarray:
    """Named lists of arrays, as the bytes of an npz file."""
    entries: dict[str, Any] = {}
    for name, arrays in lists.items():
        for position, array in enumerate(arrays):
            entries[f"{name} {position}"] = array
    stream = io.BytesIO()
    np.savez(stream, **entries)
    return np.frombuffer(stream.getvalue(), np.uint8)


def _unpack(content: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The inverse of :func:`_pack`."""
    lists: dict[str, list[np.ndarray]] = {}
    for key, array in np.load(io.BytesIO(content.tobytes())).items():
        name, _, _ = key.rpartition(" ")
        lists.setdefault(name, []).append(array)
    return lists
