"""Checks of the arrays and numbers that users pass in."""

import numbers
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from scgenot._messages import examples

Seed = int | np.random.Generator | None

# Squares of larger values leave the range of float32.
_LARGEST = 1e17


def as_points(values: Any, name: str, *, columns: int | None = None, dtype: type = np.float32) -> np.ndarray:
    """Return finite cells-by-dimensions values; a vector is one dimension."""
    if hasattr(values, "toarray"):
        require_memory(8 * values.shape[0] * values.shape[1], f"A dense copy of {name}", "Reduce it to components.")
        values = values.toarray()
    try:
        points = np.asarray(values)
        if points.dtype.kind != "f":
            points = points.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only: {error}.") from None
    if points.ndim == 1:
        points = points[None, :] if columns is not None and 1 < columns == len(points) else points[:, None]
    if points.ndim != 2:
        raise ValueError(
            f"{name} must have one row for each cell and one column for each dimension, not {points.shape}."
        )
    if points.size == 0:
        raise ValueError(f"{name} is empty: its shape is {points.shape}. Check the filter that produced it.")
    if columns is not None and points.shape[1] != columns:
        raise ValueError(f"{name} has {points.shape[1]} dimensions, but {columns} are expected. Use the same features.")
    largest = max(abs(float(points.min())), abs(float(points.max())))
    if not np.isfinite(largest):
        rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise ValueError(f"{name} has NaN or infinite values in rows {examples(rows)}. Remove or fill those cells.")
    if largest > _LARGEST:
        raise ValueError(f"{name} has values as large as {largest:.1e}, which overflow when squared. Rescale it.")
    return np.ascontiguousarray(points, dtype=dtype)


def as_samples(values: Any, *, least: int = 2) -> np.ndarray:
    """Return finite values shaped cells by samples by dimensions."""
    samples = np.asarray(values)
    if samples.ndim != 3 or samples.shape[1] < least:
        raise ValueError(f"samples must be cells by at least {least} samples by dimensions, not {samples.shape}.")
    dtype = np.float32 if samples.dtype == np.float32 else np.float64
    return as_points(samples.reshape(len(samples), -1), "samples", dtype=dtype).reshape(samples.shape)


def same_rows(values: np.ndarray, other: np.ndarray, name: str, other_name: str) -> np.ndarray:
    """Return `values`, if it has a row for each row of `other`."""
    if len(values) != len(other):
        raise ValueError(f"{name} has {len(values)} rows, but {other_name} has {len(other)}. Give one for each cell.")
    return values


def as_weights(values: Any, name: str, n: int) -> np.ndarray:
    """Return one positive finite weight for each of `n` cells."""
    weights = np.asarray(values, dtype=np.float64)
    if weights.shape != (n,):
        raise ValueError(f"{name} must hold one number for each of the {n} cells, but its shape is {weights.shape}.")
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))
    if len(bad):
        raise ValueError(f"{name} must be positive and finite, but is not in rows {examples(bad)}. Fix or drop them.")
    return weights


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_generator(rng: Seed) -> np.random.Generator:
    """Return the generator that `rng` stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a non-negative whole number or a numpy.random.Generator, not {rng!r}.") from None


def memory_size() -> int:
    """Bytes of memory of this machine, or of the container or the cluster's job if that has less."""
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        size = 64 * 2**30  # Windows has no sysconf; absurd requests are still caught.
    return min([size, *cgroup_limits()])


@cache
def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits of Linux on the memory of this process's control group and of those above it."""
    groups = [("", "/")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.append((controllers, path))
    limits = []
    for controllers, path in groups:
        # Version 2 has one tree without a name, and version 1 a tree for each controller.
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / tree / folder / file).read_text()))
    return limits


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory."""


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse work that needs `size` bytes if the machine does not have them."""
    if size > 0.8 * memory_size():
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, "
            f"but this machine has {memory_size() / 2**30:.1f} GiB. {fix}"
        )
