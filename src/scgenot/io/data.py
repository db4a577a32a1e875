"""Reading cells from files."""

import anndata

from scgenot._text import PathLike, existing


def read(path: PathLike) -> anndata.AnnData:
    """Read an ``.h5ad`` file."""
    return anndata.read_h5ad(existing(path))
