"""Writes that either finish or leave no trace."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from scgenot._text import PathLike


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Return `path`, if a file can be written there."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file in it.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or pass --overwrite.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, or choose another path.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is read-only. Choose another path.")
    return target


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole.

    On Linux it has no name until then, so that not even a killed process leaves a part of it behind.
    """
    target = check_output(path, overwrite=True).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        stream, nameless = os.fdopen(os.open(target.parent, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b"), True
    except (AttributeError, OSError):
        stream, nameless = draft.open("x+b"), False
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if nameless:
                _give_name(stream, draft)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(
            error.errno, f"Could not write {target}: {error.strerror or error}. Nothing was changed."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _give_name(stream: IO[bytes], name: Path) -> None:
    try:
        # A directory descriptor makes Python call linkat, which can follow the link in /proc.
        os.link(f"/proc/self/fd/{stream.fileno()}", name, src_dir_fd=stream.fileno(), follow_symlinks=True)
    except OSError:
        stream.seek(0)
        with name.open("xb") as copy:
            shutil.copyfileobj(stream, copy)


class _Patient:
    """A file that remembers its first failure and ignores later writes. HDF5 crashes if a write fails under it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.error = stream, None

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                return 0 if self.error else getattr(self.stream, name)(*arguments)
            except OSError as error:
                self.error = error  # type: ignore[assignment]
                return 0

        return call


@contextmanager
def atomic_hdf5(path: PathLike) -> Iterator[Any]:
    """Open an HDF5 file that takes the place of `path` only once it is whole."""
    import h5py

    with atomic(path) as stream:
        patient = _Patient(stream)
        try:
            with h5py.File(patient, "w") as file:
                yield file
        finally:
            if patient.error is not None:
                raise patient.error


def write_h5ad(adata: Any, path: PathLike) -> None:
    """Write an AnnData, atomically."""
    import anndata

    with atomic_hdf5(path) as file, anndata.settings.override(allow_write_nullable_strings=True):
        anndata.io.write_elem(file, "/", adata)
