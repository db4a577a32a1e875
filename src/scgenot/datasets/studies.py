"""Published studies, downloaded and converted to AnnData."""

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
from scgenot.datasets.tissue import Tissue
from scgenot.io.hdf5 import write_h5ad

# The studies' columns that are kept, and what they are called here.
_CORTEX_COLUMNS = {"cluster (remapped)": "cell_type", "Ident": "cell_subtype", "Batch": "batch"}
_LARRY_COLUMNS = {
    "Time point": "time",
    "Annotation": "cell_type",
    "Population": "population",
    "Well": "well",
}
_EMBRYOID_DAYS = ["0-3", "6-9", "12-15", "18-21", "24-27"]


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
    atac = _cached("cortex_atac", partial(_convert_cortex, "peak"))
    rna = _cached("cortex_rna", partial(_convert_cortex, "gene"))
    return atac, rna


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
    return _cached("larry", _convert_larry)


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
    return _cached("stimulated_pbmc", _convert_stimulated_pbmc)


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
    return _cached("embryoid", _convert_embryoid)


def hypothalamus() -> Tissue:
    """Mouse hypothalamus: single cells on a slide (MERFISH), and dissociated cells. 1 MB.

    Returns
    -------
    The slide and the reference, as counts of the same 134 genes. The slide has ``.obsm["spatial"]`` and no labels,
    and the reference has ``.obs["cell_type"]``. Both are sample data of the R package spacexr.

    Examples
    --------
    >>> import scgenot as sg
    >>> slide, reference = sg.datasets.hypothalamus()
    >>> slide.shape, reference.shape
    ((750, 134), (1308, 134))
    """
    return _tissue("hypothalamus")


def hippocampus() -> Tissue:
    """Mouse hippocampus: Visium spots, and dissociated cells. 1 MB.

    Returns
    -------
    The slide and the reference, as counts. The slide has ``.obsm["spatial"]`` and no labels, and the reference has
    ``.obs["cell_type"]``. Both are sample data of the R package spacexr.

    Examples
    --------
    >>> import scgenot as sg
    >>> slide, reference = sg.datasets.hippocampus()
    >>> slide.shape, reference.shape
    ((313, 276), (510, 307))
    """
    return _tissue("hippocampus")


def breast() -> AnnData:
    """Two sections of one human breast cancer, as spots of the first ST arrays (Ståhl et al. 2016). 8 MB.

    Returns
    -------
    Counts of the genes that both sections list, with ``.obs["slide"]``. ``.obsm["spatial"]`` is in steps of each
    slide's own array, so the two are not aligned. The files are those that come with PASTE.

    Examples
    --------
    >>> import scgenot as sg
    >>> sg.datasets.breast().obs["slide"].value_counts().to_dict()
    {'slice1': 254, 'slice2': 251}
    """
    return _cached("breast", _convert_breast)


def _cached(name: str, convert: Callable[[], AnnData]) -> AnnData:
    """Read a converted study from the cache. If it is missing or damaged, convert it and try to cache it."""
    path = cache_folder() / f"{name}-{__version__}.h5ad"
    with contextlib.suppress(Exception):
        return anndata.read_h5ad(path)
    cells = convert()
    with contextlib.suppress(OSError):
        write_h5ad(cells, path)
    return cells


def _read_counts(name: str) -> sparse.csr_matrix:
    """Cells by features, from a file of features by cells."""
    return sparse.csr_matrix(sparse.load_npz(locate(name)).T, dtype="float32")


def _read_names(name: str) -> pd.Index:
    return pd.Index(locate(name).read_text("utf-8").split())


def _convert_cortex(feature_type: str) -> AnnData:
    """One assay of the cortex. The `feature_type` is ``"peak"`` or ``"gene"``."""
    cells = pd.read_csv(locate("cortex_cells"), index_col=0).rename_axis(None)
    obs = cells[list(_CORTEX_COLUMNS)].rename(columns=_CORTEX_COLUMNS).astype("category")
    features = _read_names(f"cortex_{feature_type}_names")
    # chr1_100_200 becomes chr1:100-200.
    features = features.str.replace(r"^(chr\w+)_(\d+)_(\d+)$", r"\1:\2-\3", regex=True)
    counts = _read_counts(f"cortex_{feature_type}_counts")
    return AnnData(counts, obs=obs, var=pd.DataFrame(index=features))


def _convert_larry() -> AnnData:
    cells = pd.read_csv(locate("larry_cells"), sep="\t")
    obs = cells[list(_LARRY_COLUMNS)].rename(columns=_LARRY_COLUMNS, index="larry_{}".format)
    obs["cell_type"] = obs["cell_type"].replace("undiff", "Undifferentiated")

    # Cells by clones, with an entry where a cell belongs to a clone.
    membership = sparse.coo_array(sparse.load_npz(locate("larry_clones")))
    clones = np.full(len(obs), None)
    clones[membership.row] = [f"c{number}" for number in membership.col]
    obs["clone"] = clones
    for column in ("cell_type", "population", "well", "clone"):
        obs[column] = obs[column].astype("category")

    layout = np.loadtxt(locate("larry_layout"), np.float32).reshape(2, -1).T.copy()
    var = pd.DataFrame(index=["SPRING1", "SPRING2"])
    return AnnData(layout, obs=obs, var=var, obsm={"X_spring": layout.copy()})


def _convert_stimulated_pbmc() -> AnnData:
    var = pd.DataFrame(index=_read_names("pbmc_proteins"))
    samples = {}
    for name in ("control", "stimulated"):
        cells = pd.read_csv(locate(f"pbmc_{name}_cells"), index_col=0).rename_axis(None)
        obs = cells["coarse_cluster"].astype("category").to_frame("cell_type")
        samples[name] = AnnData(_read_counts(f"pbmc_{name}_counts"), obs=obs, var=var)
    return anndata.concat(samples, label="perturbation", index_unique="_")


def _convert_embryoid() -> AnnData:
    with np.load(locate("embryoid_components")) as arrays:
        components = arrays["X"].astype(np.float32)
        windows = arrays["ts"]
        names = [f"eb_{name}" for name in arrays["idx"]]
    days = pd.Categorical.from_codes(windows, pd.Index(_EMBRYOID_DAYS), ordered=True)
    obs = pd.DataFrame({"time": windows.astype(float), "days": days}, index=names)
    var = pd.DataFrame(index=[f"PC{number + 1}" for number in range(components.shape[1])])
    return AnnData(components, obs=obs, var=var, obsm={"X_pca": components.copy()})


def _tissue(name: str) -> Tissue:
    slide = _cached(f"{name}_slide", partial(_convert_slide, name))
    reference = _cached(f"{name}_reference", partial(_convert_reference, name))
    return Tissue(slide, reference)


def _read_csv(name: str) -> pd.DataFrame:
    return pd.read_csv(locate(name), index_col=0).rename_axis(None)


def _as_cells(counts: pd.DataFrame) -> AnnData:
    values = sparse.csr_matrix(counts.to_numpy(np.float32))
    return AnnData(values, obs=pd.DataFrame(index=counts.index), var=pd.DataFrame(index=counts.columns))


def _convert_slide(name: str) -> AnnData:
    slide = _as_cells(_read_csv(f"{name}_slide_counts").T)
    positions = _read_csv(f"{name}_slide_positions")
    slide.obsm["spatial"] = positions.loc[slide.obs_names, ["x", "y"]].to_numpy(np.float64)
    return slide


def _convert_reference(name: str) -> AnnData:
    reference = _as_cells(_read_csv(f"{name}_reference_counts").T)
    types = _read_csv(f"{name}_reference_types")
    reference.obs["cell_type"] = pd.Categorical(types.loc[reference.obs_names, "x"])
    return reference


def _convert_breast() -> AnnData:
    slides = {}
    for name in ("slice1", "slice2"):
        slide = _as_cells(_read_csv(f"breast_{name}_counts"))
        # This file names no spots: it follows the rows of the counts.
        slide.obsm["spatial"] = np.loadtxt(locate(f"breast_{name}_positions"), delimiter=",")
        slides[name] = slide
    return anndata.concat(slides, label="slide", index_unique="_")
