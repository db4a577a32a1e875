"""Public data."""

from typing import Any

import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._registry import ENTRIES, local, locate
from scgenot.io.data import read


def registry() -> pd.DataFrame:
    """The known data sets.

    Returns
    -------
    What each holds, and its citation, source, licence and address.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.registry().loc["mm10_genes", "source"]
    'GitHub pinellolab/simba'
    """
    return pd.DataFrame.from_dict(ENTRIES, orient="index")


def is_available(name: str) -> bool:
    """Whether :func:`fetch` has a local file or an address for a data set.

    Parameters
    ----------
    name
        A row of the :func:`registry`.

    Returns
    -------
    Whether it has.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.is_available("mm10_genes")
    True
    """
    return local(name) is not None or ENTRIES[name]["url"] is not None


def fetch(name: str, **options: Any) -> Any:
    """Get a data set: from the folder ``SCGENOT_DATA``, or else by a download into ``SCGENOT_CACHE``.

    That is by default in the user's cache folder.

    Parameters
    ----------
    name
        A row of the :func:`registry`.
    **options
        Those of :func:`scgenot.read`.

    Returns
    -------
    An AnnData; for any other file than an ``.h5ad``, its path.

    Examples
    --------
    >>> import scgenot as sg
    >>> len(sg.pp.read_genes(sg.datasets.fetch("mm10_genes"))) > 20_000
    True
    """
    path = locate(name)
    return read(path, **options) if path.suffix == ".h5ad" else path


def cortex() -> tuple[AnnData, AnnData]:
    """The mouse cortex, in two assays of the same cells (SNARE-seq; Chen et al. 2019). A download of 6 MB.

    Returns
    -------
    Peak counts and gene counts, with the study's labels in ``.obs["cell_type"]``. Row i of both is the same cell,
    so split them with :func:`unpaired_split` before a fit.

    Examples
    --------
    >>> import scgenot as sg
    >>> [part.shape for part in sg.datasets.cortex()]
    [(10309, 25734), (10309, 1677)]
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
