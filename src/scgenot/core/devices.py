"""What the hardware offers, and how arrays of any length pass through compiled functions of one shape."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np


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


def map_rows(function: Callable[..., Any], weights: Any, arrays: tuple[np.ndarray, ...], size: int) -> Any:
    """Apply ``function(weights, *chunks)`` to chunks of exactly `size` rows, and join the results on the host."""
    n, weights = len(arrays[0]), jax.device_put(weights)
    results = []
    for start in range(0, n, size):
        chunks = [array[start : start + size] for array in arrays]
        if start + size > n:
            chunks = [np.pad(chunk, [(0, size - len(chunk))] + [(0, 0)] * (chunk.ndim - 1), "edge") for chunk in chunks]
        results.append(function(weights, *chunks))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *jax.device_get(results))
