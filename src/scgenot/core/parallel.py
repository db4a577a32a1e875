"""Running independent jobs side by side: on the cores of this process, and across the processes of a joint fit.

The products of a fit are too small for a library's own threads to gain much, so each core takes whole jobs. A job must
have its own random stream. Its result is then the same however many cores and processes there are.
"""

import contextlib
import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from scgenot.core.devices import has_several_devices
from scgenot.core.processes import exchange, process

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Each running job may hold a few hundred megabytes, and more threads than this mostly wait for the interpreter's lock.
MAX_THREADS = 4

# A pass over this many entries takes several times as long as handing it to a thread.
_MIN_ENTRIES_PER_BLOCK = 2**21


class _ThreadState(threading.local):
    #: Jobs that a job starts are run one after the other, in its own thread and process.
    is_in_job = False
    #: Whether the other processes of a joint fit take no part in the current call.
    is_alone = False


_THREAD = _ThreadState()


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order. The items are taken as they are needed, in this thread."""
    if _THREAD.is_in_job:
        yield from map(function, items)
        return

    n_threads = _n_threads()
    if n_threads == 1:
        yield from (_run_job(function, item) for item in items)
        return

    pool = _pool(n_threads, os.getpid())
    pending: deque[Future[Result]] = deque()
    with _blas().limit(limits=1):
        try:
            for item in items:
                # The context holds the caller's settings, such as NumPy's handling of errors.
                context = contextvars.copy_context()
                pending.append(pool.submit(context.run, _run_job, function, item))
                # One job waits, so that no thread is idle while a result is used.
                if len(pending) > n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """The rows of a matrix in a few blocks, each worth a job. They do not depend on the number of cores."""
    n_blocks = min(MAX_THREADS, max(1, n_rows * n_columns // _MIN_ENTRIES_PER_BLOCK))
    return [slice(n_rows * block // n_blocks, n_rows * (block + 1) // n_blocks) for block in range(n_blocks)]


def map_blocks(function: Callable[[Item], Result], blocks: Sequence[Item]) -> list[Result]:
    """The results for the blocks of one array. A single block is left to the threads of BLAS."""
    if len(blocks) == 1:
        return [function(blocks[0])]
    return list(map_in_threads(function, blocks))


def map_in_processes(
    function: Callable[[Item], list[np.ndarray]], items: Sequence[Item], *, one_at_a_time: bool = False
) -> Iterator[list[np.ndarray]]:
    """Like :func:`map_in_threads`, but each process of a joint fit runs a slice of the items, and gets all results.

    Jobs that hold much memory can run `one_at_a_time`, and then use the threads themselves.
    """
    map_locally = map if one_at_a_time or len(items) == 1 else map_in_threads
    _, n_processes = process()
    if n_processes == 1 or len(items) == 1 or _THREAD.is_in_job or _THREAD.is_alone:
        yield from map_locally(function, items)
        return

    numbers = own_share(len(items))
    results = {}
    # A job that fails is left undone, so that all processes meet its error below, and none waits for another.
    with contextlib.suppress(Exception):
        own_items = [items[number] for number in numbers]
        for number, arrays in zip(numbers, map_locally(function, own_items), strict=True):
            results[str(number)] = arrays
    results = exchange(results)
    for number, item in enumerate(items):
        yield results.pop(str(number), []) or _run_job(function, item)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """A context for work that only one process of a joint fit may be doing, such as writing a report."""
    was_alone = _THREAD.is_alone
    _THREAD.is_alone = True
    try:
        yield
    finally:
        _THREAD.is_alone = was_alone


def own_share(n_items: int) -> range:
    """The numbers of the items that this process runs."""
    index, n_processes = process()
    return range(n_items * index // n_processes, n_items * (index + 1) // n_processes)


def spare_core() -> Any:
    """A context that leaves a core to the compiler. BLAS would wait for its thread on that core in every product."""
    blas_threads = min((library["num_threads"] for library in _blas().info()), default=1)
    return _blas().limit(limits=min(blas_threads, max(1, _n_cores() - 1)))


@cache
def _pool(n_threads: int, process_id: int) -> ThreadPoolExecutor:
    """The threads of this process. A forked copy of it has none of them, and needs its own."""
    return ThreadPoolExecutor(n_threads, f"scgenot-{process_id}")


def _run_job(function: Callable[[Item], Result], item: Item) -> Result:
    _THREAD.is_in_job = True
    try:
        return function(item)
    finally:
        _THREAD.is_in_job = False


def _n_threads() -> int:
    # Programs that span several devices wait for ever if two threads start them in different orders.
    if has_several_devices():
        return 1
    # Whoever has limited the threads of BLAS, as a pool of workers does, wants no more of ours.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    n_allowed = int(limit) if limit.isdigit() else MAX_THREADS
    return max(1, min(_n_cores(), n_allowed, MAX_THREADS))


def _n_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> Any:
    """NumPy's and SciPy's BLAS. Finding them takes milliseconds."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")
