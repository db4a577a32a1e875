"""The slides and references of the mapping benchmarks, with their folds and their scores. Every method gets these."""

from collections.abc import Iterator
from dataclasses import dataclass

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree

from benchmarks.common import data
from scgenot.pp.value_kinds import log_base

#: The files of each pair, below ``spatial``: the slide and the reference.
PAIRS = {
    "hypothalamus": ("hypothalamus/merfish", "hypothalamus/reference"),
    "cortex": ("cortex/osmfish", "cortex/smartseq"),
    "hippocampus": ("hippocampus/visium", "hippocampus/reference"),
    "pdac": ("pdac/st", "pdac/reference"),
}
N_FOLDS = 3
# Of a whole transcriptome, the genes with the most variance in the reference are scored.
_MAX_SCORED_GENES = 300
_CELLS_PER_POOL = 10

# Model-labelled: the broad class of each label that begins so. Other labels belong to no class.
_BROAD_CLASSES = {
    "hypothalamus": {
        "Inhibitory": ("Inhibitory",),
        "Excitatory": ("Excitatory",),
        "Astrocyte": ("Astrocyte",),
        "Mature oligodendrocyte": ("OD Mature", "Mature oligo", "Newly formed"),
        "Immature oligodendrocyte": ("OD Immature", "Immature oligo"),
        "Endothelial": ("Endothelial",),
        "Ependymal": ("Ependymal",),
        "Microglia": ("Microglia", "Macrophage"),
        "Mural": ("Pericytes", "Mural", "Fibroblast"),
    },
    "starmap": {
        "L2/3": ("L2/3", "ExcitatoryL2and3"),
        "L4 and L5": ("L5", "ExcitatoryL4", "ExcitatoryL5"),
        "L6": ("L6", "ExcitatoryL6"),
        "Inhibitory": ("Pvalb", "Sst", "Vip", "Lamp5", "Npy"),
        "Astrocyte": ("Astro",),
        "Oligodendrocyte": ("Olig", "OPC"),
        "Vascular": ("Endo", "Smc"),
        "Microglia": ("Micro", "Macrophage"),
    },
}


@dataclass(frozen=True, kw_only=True)
class Case:
    """A slide and a reference, with the keywords that describe them, and what is known of the slide."""

    slide: AnnData
    reference: AnnData
    #: Spots by held-out genes, or by broad classes.
    truth: pd.DataFrame

    @property
    def keys(self) -> dict[str, str | None]:
        """The columns of slides and of labels, where there are some."""
        return {
            "slide_key": "slide" if "slide" in self.slide.obs else None,
            "label_key": "cell_type" if "cell_type" in self.reference.obs else None,
        }


def read(name: str) -> AnnData:
    return ad.read_h5ad(data(f"spatial/{name}.h5ad"))


def read_pair(name: str) -> tuple[AnnData, AnnData]:
    slide_file, reference_file = PAIRS[name]
    slide = read(slide_file)
    if "cortical" in slide.obs:
        slide = slide[slide.obs["cortical"].to_numpy(bool)].copy()
    return slide, read(reference_file)


def dense(adata: AnnData) -> np.ndarray:
    return np.asarray(adata.X.toarray() if sparse.issparse(adata.X) else adata.X, np.float32)


def normalised(adata: AnnData) -> pd.DataFrame:
    """Counts scaled to the median total, and log-transformed. Values that are no counts stay as they are."""
    values = dense(adata)
    if np.array_equal(values, values.round()):
        totals = np.maximum(values.sum(axis=1, keepdims=True), 1)
        values = np.log1p(values / totals * np.median(totals))
    return pd.DataFrame(values, adata.obs_names, adata.var_names)


def gene_folds(name: str, seed: int = 0) -> Iterator[Case]:
    """The pair, with each third of the scored genes taken off the slide in turn."""
    slide, reference = read_pair(name)
    measured = normalised(slide)
    variances = normalised(reference).var()
    shared = measured.columns[measured.std() > 0].intersection(variances.index[variances > 0])
    scored = variances[shared].nlargest(_MAX_SCORED_GENES).index.sort_values()
    shuffled = np.random.default_rng(seed).permutation(scored)
    for fold in range(N_FOLDS):
        held_out = shuffled[fold::N_FOLDS]
        panel = slide[:, ~slide.var_names.isin(held_out)].copy()
        yield Case(slide=panel, reference=reference.copy(), truth=measured[held_out])


def broad_classes(labels: pd.Index | pd.Series, tissue: str) -> np.ndarray:
    """Each label's broad class, or an empty text."""
    classes = np.full(len(labels), "", object)
    for name, beginnings in _BROAD_CLASSES[tissue].items():
        classes[np.asarray(labels.astype(str).str.startswith(beginnings))] = name
    return classes


def by_broad_class(table: pd.DataFrame, tissue: str) -> pd.DataFrame:
    """The sums of a table's columns, which are labels, within each broad class."""
    names = table.columns.astype(str).str.replace("\u2215", "/")
    sums = table.T.groupby(broad_classes(names, tissue)).sum().T
    return sums.reindex(columns=list(_BROAD_CLASSES[tissue]), fill_value=0)


def pooled(slide: AnnData, label_key: str, cells_per_pool: int, seed: int) -> tuple[AnnData, pd.DataFrame]:
    """Spots that each sum the cells nearest to a random cell, and their numbers of cells of each label."""
    rng = np.random.default_rng(seed)
    values = dense(slide)
    if not np.array_equal(values, values.round()):
        values = np.expm1(values * np.log(log_base(sparse.csr_array(values))))
    one_hot = pd.get_dummies(slide.obs[label_key]).astype(int)
    slide_names = slide.obs.get("slide", pd.Series("slide", slide.obs_names)).to_numpy(str)

    pools = []
    for name in np.unique(slide_names):
        rows = np.flatnonzero(slide_names == name)
        positions = slide.obsm["spatial"][rows]
        distinct = np.unique(positions, axis=0)
        centres = rng.choice(distinct, len(rows) // cells_per_pool, replace=False)
        _, members = KDTree(positions).query(centres, cells_per_pool)
        pools.append(rows[members])
    members = np.vstack(pools)

    obs = pd.DataFrame({"slide": slide_names[members[:, 0]]}, [f"spot{row}" for row in range(len(members))])
    counts = values[members].sum(axis=1).round()
    spots = AnnData(counts, obs=obs, var=slide.var[[]], obsm={"spatial": slide.obsm["spatial"][members[:, 0]]})
    return spots, pd.DataFrame(one_hot.to_numpy()[members].sum(axis=1), obs.index, one_hot.columns)


def mixtures(tissue: str, seed: int = 0) -> Case:
    """Spots whose proportions of broad classes are known: ``"hypothalamus"``, pooled by ten, or ``"starmap"``."""
    if tissue == "hypothalamus":
        cells, reference = read_pair(tissue)
        spots, true_cells = pooled(cells, "cell_type", _CELLS_PER_POOL, seed)
    else:
        spots = read("cortex/starmap_spots")
        reference = read("cortex/motor")
        true_cells = spots.obsm.pop("true_cells")
    truth = by_broad_class(true_cells, tissue).div(true_cells.sum(axis=1), axis=0)
    return Case(slide=spots, reference=reference, truth=truth)


def mean_correlation(predicted: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The mean, over the columns of `truth`, of Pearson's r across spots. A constant prediction counts as 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = truth.corrwith(predicted[truth.columns].set_axis(truth.index))
    return float(correlations.fillna(0).mean())
