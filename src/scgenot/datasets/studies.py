"""Four published studies, downloaded and converted to AnnData."""

import contextlib
from collections.abc import Callable
from functools import partial

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._registry import cache_folder, locate
from scgenot._version import __version__
from scgenot.io.hdf5 import write_h5ad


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
    return _kept("cortex_atac", partial(_cortex, "peak")), _kept("cortex_rna", partial(_cortex, "gene"))


def larry() -> AnnData:
    """Blood progenitors on days 2, 4 and 6, with barcodes that mark clones (LARRY; Weinreb et al. 2020). 1 MB.

    Returns
    -------
    Cells without genes: ``.X`` and ``.obsm["X_spring"]`` are the study's two-dimensional layout. ``.obs`` has ``time``
    in days, the study's ``cell_type``, the sorted ``population``, the ``well``, and for some cells a ``clone``.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.larry().shape
    (130887, 2)
    """
    return _kept("larry", _larry)


def stimulated_pbmc() -> AnnData:
    """Blood cells with and without stimulation, by their surface proteins (Mimitou et al. 2021). 3 MB.

    Returns
    -------
    CITE-seq counts of 216 antibodies, with a ``cell_type``. ``.obs["perturbation"]`` is ``"control"`` or
    ``"stimulated"``. The files do not say which sample is which, so that is model-labelled, from CD69.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.stimulated_pbmc().shape
    (8689, 216)
    """
    return _kept("stimulated_pbmc", _stimulated_pbmc)


def embryoid() -> AnnData:
    """Human embryoid bodies in five windows over 27 days (Moon et al. 2019). 3 MB.

    Returns
    -------
    A subset of the study's cells, without genes: ``.X`` and ``.obsm["X_pca"]`` are 100 principal components.
    ``.obs["time"]`` numbers the windows from 0, and ``["days"]`` names them.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.embryoid().shape
    (1750, 100)
    """
    return _kept("embryoid", _embryoid)


def _kept(name: str, convert: Callable[[], AnnData]) -> AnnData:
    """The conversion from the cache. If it is missing or damaged it is made anew, and kept if that is possible."""
    path = cache_folder() / f"{name}-{__version__}.h5ad"
    with contextlib.suppress(Exception):
        return anndata.read_h5ad(path)
    cells = convert()
    with contextlib.suppress(OSError):
        write_h5ad(cells, path)
    return cells


def _counts(name: str) -> sparse.csr_matrix:
    return sparse.csr_matrix(sparse.load_npz(locate(name)).T, dtype="float32")


def _cortex(features: str) -> AnnData:
    cells = pd.read_csv(locate("cortex_cells"), index_col=0).rename_axis(None)
    names = {"cluster (remapped)": "cell_type", "Ident": "cell_subtype", "Batch": "batch"}
    index = pd.Index(locate(f"cortex_{features}_names").read_text("utf-8").split())
    index = index.str.replace(r"^(chr\w+)_(\d+)_(\d+)$", r"\1:\2-\3", regex=True)
    obs = cells[list(names)].rename(columns=names).astype("category")
    return AnnData(_counts(f"cortex_{features}_counts"), obs, pd.DataFrame(index=index))


def _larry() -> AnnData:
    names = {"Time point": "time", "Annotation": "cell_type", "Population": "population", "Well": "well"}
    obs = (
        pd.read_csv(locate("larry_cells"), sep="\t")[list(names)].rename(columns=names).rename(index="larry_{}".format)
    )
    obs["cell_type"] = obs["cell_type"].replace("undiff", "Undifferentiated")
    members, clones = sparse.coo_array(sparse.load_npz(locate("larry_clones"))), np.full(len(obs), None)
    clones[members.row] = [f"c{number}" for number in members.col]
    obs = obs.assign(clone=clones).astype(dict.fromkeys(("cell_type", "population", "well", "clone"), "category"))
    layout = np.loadtxt(locate("larry_layout"), np.float32).reshape(2, -1).T.copy()
    return AnnData(layout, obs, pd.DataFrame(index=["SPRING1", "SPRING2"]), obsm={"X_spring": layout.copy()})


def _stimulated_pbmc() -> AnnData:
    var, samples = pd.DataFrame(index=locate("pbmc_proteins").read_text("utf-8").split()), {}
    for name in ("control", "stimulated"):
        labels = pd.read_csv(locate(f"pbmc_{name}_cells"), index_col=0)["coarse_cluster"].rename_axis(None)
        samples[name] = AnnData(_counts(f"pbmc_{name}_counts"), labels.astype("category").to_frame("cell_type"), var)
    return anndata.concat(samples, label="perturbation", index_unique="_")


def _embryoid() -> AnnData:
    with np.load(locate("embryoid_components")) as arrays:
        points, times, names = arrays["X"].astype(np.float32), arrays["ts"], arrays["idx"]
    days = pd.Categorical.from_codes(times, pd.Index(["0-3", "6-9", "12-15", "18-21", "24-27"]), ordered=True)
    obs = pd.DataFrame({"time": times.astype(float), "days": days}, [f"eb_{name}" for name in names])
    var = pd.DataFrame(index=[f"PC{number + 1}" for number in range(points.shape[1])])
    return AnnData(points, obs, var, obsm={"X_pca": points.copy()})
