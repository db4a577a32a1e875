"""Public data."""

from typing import Any

import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._registry import ENTRIES, local, locate
from scgenot.io.data import read


def registry() -> pd.DataFrame:
    """The known data sets, with what they hold, their citation, source, licence and address. Nothing is written."""
    return pd.DataFrame.from_dict(ENTRIES, orient="index")


def is_available(name: str) -> bool:
    """Whether :func:`fetch` has a local file or an address for this data set."""
    return local(name) is not None or ENTRIES[name]["url"] is not None


def fetch(name: str, **options: Any) -> Any:
    """A data set of the :func:`registry`, as an AnnData; for any other file than an ``.h5ad``, its path.

    A file in the folder ``SCGENOT_DATA`` comes first. Otherwise it is downloaded into ``SCGENOT_CACHE``, by default
    the user's cache folder. `options` are those of :func:`scgenot.read`.
    """
    path = locate(name)
    return read(path, **options) if path.suffix == ".h5ad" else path


def cortex() -> tuple[AnnData, AnnData]:
    """Peak counts and gene counts of 10,309 cells of the mouse cortex (SNARE-seq; Chen et al. 2019).

    Both have the study's labels in ``.obs["cell_type"]``. Row i of both is the same cell, so split them with
    :func:`unpaired_split` before a fit. The files, 6 MB in all, are found as by :func:`fetch`.
    """
    cells = pd.read_csv(locate("cortex_cells"), index_col=0).rename_axis(None)
    names = {"cluster (remapped)": "cell_type", "Ident": "cell_subtype", "Batch": "batch"}
    obs = cells[list(names)].rename(columns=names).astype("category")

    def assay(features: str) -> AnnData:
        counts = sparse.csr_matrix(sparse.load_npz(locate(f"cortex_{features}_counts")).T, dtype="float32")
        index = pd.Index(locate(f"cortex_{features}_names").read_text().split())
        index = index.str.replace(r"^(chr\w+)_(\d+)_(\d+)$", r"\1:\2-\3", regex=True)
        return AnnData(counts, obs=obs.copy(), var=pd.DataFrame(index=index))

    return assay("peak"), assay("gene")
