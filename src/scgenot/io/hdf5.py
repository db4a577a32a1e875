"""HDF5 files that are written whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from scgenot._atomic import atomic
from scgenot._text import PathLike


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
