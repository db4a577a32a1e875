"""Compiled programs: made once, if possible ahead of their use, and cached on disk between processes.

JAX's own cache is a setting of the whole process, and still traces each function, which needs Flax and Optax imported.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scgenot import _imports
from scgenot._atomic import write_whole
from scgenot.core.devices import claim_jax, is_forked, processor_flags
from scgenot.core.flow.layouts import NetworkSpec

# The size of the cache on disk. A fit adds about a megabyte.
_MAX_CACHE_BYTES = 2**27
# A cached file starts with the SHA-256 digest of the rest.
_DIGEST_BYTES = 32
# On a CPU this saves a fifth of the time to compile, and the code is as fast.
_CPU_COMPILER_OPTIONS = {"xla_backend_optimization_level": 1}

# What a compiled program depends on: settings of JAX, libraries, and our own source files, relative to this one.
_JAX_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_device")
_LIBRARIES = ("jax", "jaxlib", "flax", "optax")
_SOURCE_FILES = ("flow/programs.py", "flow/network.py", "flow/layouts.py", "compiled.py")

_PROGRAMS: dict[str, Callable[..., Any]] = {}
_LOCKS: dict[str, threading.Lock] = {}


def run(name: str, spec: NetworkSpec, *arguments: Any) -> Any:
    """Call the function `name` of :mod:`scgenot.core.flow.programs`."""
    return program(name, spec, *arguments)(*arguments)


def program(name: str, spec: NetworkSpec, *arguments: Any) -> Any:
    """The function `name` of :mod:`scgenot.core.flow.programs`, compiled for arguments of these shapes."""
    import jax

    claim_jax()
    if jax.local_device_count() > 1:
        # A cached program belongs to the one device that it was compiled for. Two threads would each make a function.
        with _LOCKS.setdefault(name, threading.Lock()):
            return _jitted(name, spec)

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    settings = [jax.config.values[setting] for setting in _JAX_SETTINGS]
    key = repr((name, spec, shapes, settings))
    with _LOCKS.setdefault(key, threading.Lock()):
        if key not in _PROGRAMS:
            _PROGRAMS[key] = _load_or_compile(name, spec, shapes, key)
    return _PROGRAMS[key]


def in_background(work: Callable[[], object]) -> None:
    """Start compiling what will be needed. If that fails, it fails again where it is needed, and is reported there."""
    if is_forked():
        return
    claim_jax()
    # Other libraries look for JAX among the modules, and must not find it half imported.
    _imports.load("jax")

    def attempt() -> None:
        with contextlib.suppress(Exception):
            work()

    threading.Thread(target=attempt, name="scgenot-ahead").start()


def _load_or_compile(name: str, spec: NetworkSpec, shapes: Any, key: str) -> Any:
    digest = hashlib.sha256((key + _environment_digest()).encode())
    file_name = f"{name}-{digest.hexdigest()[:32]}"
    executable = _read_cached(file_name)
    if executable is None:
        executable = _compile(_jitted(name, spec).lower(*shapes))
        _write_cached(file_name, executable)
    return executable


@cache
def _jitted(name: str, spec: NetworkSpec) -> Any:
    import jax

    function = getattr(import_module("scgenot.core.flow.programs"), name)
    return jax.jit(partial(function, spec))


def _compile(lowered: Any) -> Any:
    import jax

    if jax.default_backend() == "cpu":
        # Another release of XLA may not know the option.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_CPU_COMPILER_OPTIONS)
    return lowered.compile()


@cache
def _environment_digest() -> str:
    """A digest of what all compiled code depends on: our own source, the libraries and the hardware."""
    import jax

    device = jax.local_devices()[0]
    environment = {
        "sources": [(Path(__file__).parent / name).read_bytes() for name in _SOURCE_FILES],
        "libraries": [version(name) for name in _LIBRARIES],
        "python": sys.version,
        "xla_flags": os.environ.get("XLA_FLAGS"),
        "device": [device.id, device.device_kind, device.client.platform_version],
        "processor": [platform.machine(), os.cpu_count(), sorted(processor_flags())],
        # Where the processor's features are unknown, code is not shared with another machine.
        "host": "" if processor_flags() else platform.node(),
    }
    return hashlib.sha256(repr(environment).encode()).hexdigest()


def _cache_folder() -> Path:
    """The folder of compiled code. Its files are unpickled and run, so one that others can write to is refused."""
    chosen = os.environ.get("SCGENOT_COMPILED")
    if chosen == "off":
        raise PermissionError("Compiled code is not to be kept.")
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(chosen or user_cache / "scgenot" / "compiled").expanduser()
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not _is_private(folder):
        raise PermissionError(folder)
    return folder


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "getuid"):
        # Windows shows no owner or mode here, but keeps a user's own folder private.
        return folder.resolve().is_relative_to(Path.home().resolve())
    status = folder.stat()
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def _read_cached(file_name: str) -> Any:
    """The cached program, or `None`. Whatever is wrong with a file, compiling anew mends it."""
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    with contextlib.suppress(Exception):
        path = _cache_folder() / file_name
        content = path.read_bytes()
        payload = content[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() == content[:_DIGEST_BYTES]:
            # The time of modification records the last use.
            with contextlib.suppress(OSError):
                path.touch()
            serialized, inputs, outputs = pickle.loads(payload)
            return deserialize_and_load(serialized, inputs, outputs, execution_devices=jax.local_devices())
    return None


def _write_cached(file_name: str, executable: Any) -> None:
    """Cache the program, if that is possible."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        folder = _cache_folder()
        payload = pickle.dumps(serialize(executable))
        content = hashlib.sha256(payload).digest() + payload
        write_whole(folder / file_name, lambda stream: stream.write(content))
        _evict_least_recently_used(folder)


def _evict_least_recently_used(folder: Path) -> None:
    newest_first = sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime)
    total_bytes = 0
    for path in newest_first:
        total_bytes += path.stat().st_size
        if total_bytes > _MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
