"""Slides of spots: whether they are recognised, whether their intervals hold, and whether wrong references are caught.

Run as ``python -m benchmarks.spatial.spots``. It takes about two minutes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import scgenot as sg
from benchmarks.common import data, quiet, write_table
from benchmarks.spatial import cases
from scgenot.pp.positions import Slides
from scgenot.pp.value_kinds import log_base
from scgenot.problems.mapping.spots.checks import check_spots
from scgenot.problems.mapping.spots.deconvolution import Deconvolution
from scgenot.problems.mapping.spots.detection import detect_mixtures
from scgenot.stats.correlation import column_correlations

SEEDS = (0, 1, 2)
_CLUSTERS = 15
_CLUSTER_GENES = 1000
_CLUSTER_COMPONENTS = 15
# Types with fewer cells in all the spots together are not scored.
_MIN_SCORED_CELLS = 20
# Limits are stored in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class Pair:
    """A slide and a reference, and what is known of the slide."""

    slide: AnnData
    reference: AnnData
    is_mixture: bool = True
    #: Spots by labels of the reference: the true proportions.
    truth: pd.DataFrame | None = None

    def arrays(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray, int]:
        """The spots and the cells in their shared genes, the cells' types or clusters, and the number of these."""
        genes = self.slide.var_names.intersection(self.reference.var_names)
        codes = self.labels.codes.astype(np.int64)
        return linear(self.slide[:, genes]), linear(self.reference[:, genes]), codes, codes.max() + 1

    @property
    def labels(self) -> pd.Categorical:
        """The reference's labels, or else its clusters."""
        if "cell_type" in self.reference.obs:
            return pd.Categorical(self.reference.obs["cell_type"].astype(str))
        values = cases.normalised(self.reference)
        values = values[values.var().nlargest(_CLUSTER_GENES).index]
        components = PCA(_CLUSTER_COMPONENTS, random_state=0).fit_transform(values)
        return pd.Categorical(KMeans(_CLUSTERS, n_init=1, random_state=0).fit_predict(components))


def linear(adata: AnnData) -> sparse.csr_array:
    values = cases.dense(adata)
    if np.array_equal(values, values.round()):
        return sparse.csr_array(values)
    return sparse.csr_array(np.expm1(values * np.log(log_base(sparse.csr_array(values)))))


def upper_case(adata: AnnData) -> AnnData:
    names = adata.var_names.str.upper()
    adata = adata[:, ~names.duplicated()].copy()
    adata.var_names = names[~names.duplicated()]
    return adata


def by_class(tissue: str, seed: int) -> Pair:
    """A case of known proportions, with the reference labelled by the broad classes that its truth is given in."""
    case = cases.mixtures(tissue, seed)
    labels = case.reference.obs["cell_type"].astype(str)
    classes = cases.broad_classes(labels, tissue)
    case.reference.obs["cell_type"] = np.where(classes == "", labels, classes)
    return Pair(slide=case.slide, reference=case.reference, truth=case.truth)


def pools(cells: AnnData, reference: AnnData, cells_per_pool: int, seed: int, *, same_labels: bool = False) -> Pair:
    spots, true_cells = cases.pooled(cells, "cell_type", cells_per_pool, seed)
    is_scored = (true_cells.sum() >= _MIN_SCORED_CELLS) & true_cells.columns.isin(reference.obs.get("cell_type", []))
    truth = true_cells.loc[:, is_scored] / cells_per_pool
    return Pair(slide=spots, reference=reference, truth=truth if same_labels else None)


def slides(seed: int) -> Iterator[tuple[str, Pair]]:
    """Slides with a reference of their own tissue."""
    yield "hypothalamus, pools of 10", by_class("hypothalamus", seed)
    yield "STARmap spots", by_class("starmap", seed)

    embryos = cases.read("sections/embryos")
    names = embryos.obs["slide"].unique()
    embryo = embryos[embryos.obs["slide"] == names[seed]].copy()
    other_embryo = embryos[embryos.obs["slide"] == names[seed - 1]].copy()
    for size in (10, 3):
        yield f"embryo, pools of {size}", pools(embryo, other_embryo, size, seed, same_labels=True)

    mouse = upper_case(ad.read_h5ad(data("unpaired/pancreas_species/mouse.h5ad")))
    human = ad.read_h5ad(data("unpaired/pancreas_species/human.h5ad"))
    mouse.obsm["spatial"] = np.random.default_rng(seed).random((mouse.n_obs, 2))
    yield "mouse pancreas, random pools of 8; human reference", pools(mouse, human, 8, seed, same_labels=True)

    spots, reference = sg.datasets.simulate_slides(500, cells_per_spot=8, rng=seed)
    yield "simulated, 8 cells a spot", Pair(slide=spots, reference=reference, truth=spots.obsm["true_cells"] / 8)

    merfish, hypothalamus = cases.read_pair("hypothalamus")
    osmfish, cortex = cases.read_pair("cortex")
    yield "hypothalamus, pools of 3", pools(merfish, hypothalamus, 3, seed)
    yield "osmFISH, pools of 3", pools(osmfish, cortex, 3, seed)
    for name in ("hippocampus", "pdac"):
        spots, reference = cases.read_pair(name)
        yield f"{name}, spots", Pair(slide=spots, reference=reference)

    yield "hypothalamus, cells", Pair(slide=merfish, reference=hypothalamus, is_mixture=False)
    yield (
        "hypothalamus, cells as counts",
        Pair(slide=sg.datasets.hypothalamus()[0], reference=hypothalamus, is_mixture=False),
    )
    yield "osmFISH, cells", Pair(slide=osmfish, reference=cortex, is_mixture=False)
    yield "embryo, cells", Pair(slide=embryo, reference=other_embryo, is_mixture=False)


def other_tissues() -> Iterator[tuple[str, Pair]]:
    """Slides with a reference that should be refused."""
    pancreas = ad.read_h5ad(data("unpaired/pancreas_species/human.h5ad"))
    visium, hippocampus = cases.read_pair("hippocampus")
    tumour_spots, tumour = cases.read_pair("pdac")
    starmap = cases.read("cortex/starmap_spots")
    pairs = {
        "pdac; hippocampus reference": (tumour_spots, hippocampus),
        "hippocampus; pdac reference": (visium, tumour),
        "STARmap; pancreas reference": (starmap, pancreas),
        "hippocampus; pancreas reference": (visium, pancreas),
    }
    for name, (slide, reference) in pairs.items():
        yield name, Pair(slide=upper_case(slide), reference=upper_case(reference))


def detections(pair: Pair, seed: int) -> list[bool]:
    """Whether the kind of slide is found, with the reference's labels and without."""
    codes = pd.factorize(pair.slide.obs.get("slide", np.zeros(pair.slide.n_obs)))[0]
    names = [str(code) for code in np.unique(codes)]
    places = Slides(positions=np.asarray(pair.slide.obsm["spatial"], float), codes=codes, names=names)
    unlabelled = replace(pair, reference=AnnData(pair.reference.X, var=pair.reference.var))
    decisions = [detect_mixtures(*case.arrays(), places, rng=seed) for case in (pair, unlabelled)]
    return [decision.is_mixture == pair.is_mixture for decision in decisions]


def checks(pair: Pair, seed: int) -> dict[str, float]:
    """Whether the check passes as it is, and with the reference's gene names or each gene's spots shuffled."""
    spots, cells, codes, n_types = pair.arrays()
    rng = np.random.default_rng(seed)
    renamed = cells[:, rng.permutation(cells.shape[1])]
    shuffled = sparse.csr_array(rng.permuted(spots.toarray(), axis=0))
    passed = []
    for sides in ((spots, cells), (spots, renamed), (shuffled, cells)):
        evidence = check_spots(*sides, codes, n_types, rng=seed)
        passed.append(evidence.checks[0].status == "passed")
    return {"check passed": passed[0], "passed, genes shuffled": np.mean(passed[1:])}


def intervals(pair: Pair, seed: int) -> dict[str, float]:
    """The proportions' accuracy, as measured and as expected, and the coverage and width of their intervals."""
    arrays = pair.arrays()
    deconvolution = Deconvolution.fit(*arrays, cell_sizes=linear(pair.reference).sum(axis=1), rng=seed)
    proportions = deconvolution(arrays[0])
    columns = pair.labels.categories.get_indexer(pair.truth.columns)
    truth = pair.truth.to_numpy()
    lower = proportions.lower[:, columns]
    upper = proportions.upper[:, columns]
    is_held = (lower - _ROUNDING <= truth) & (truth <= upper + _ROUNDING)
    correlations = column_correlations(proportions.values[:, columns], truth)
    expected = deconvolution.expected_r[columns]
    return {
        "r": correlations.mean(),
        "expected r": expected.mean(),
        "its error, per type": np.abs(correlations - expected).mean(),
        "coverage": is_held.mean(),
        "of types present": is_held[truth > 0].mean(),
        "width": (upper - lower).mean(),
    }


def main() -> None:
    quiet()
    results = []
    for seed in SEEDS:
        for name, pair in slides(seed):
            scores = {"kind found": np.mean(detections(pair, seed))}
            if pair.is_mixture:
                scores |= checks(pair, seed)
            if pair.truth is not None:
                scores |= intervals(pair, seed)
            results.append({"slide": name} | scores)
        results.extend({"slide": name} | checks(pair, seed) for name, pair in other_tissues())

    means = pd.DataFrame(results).set_index("slide").astype(float).groupby("slide", sort=False).mean()
    texts = means.map(lambda value: "" if np.isnan(value) else f"{value:.2f}").reset_index()
    write_table("spots", list(texts.columns), texts.to_numpy().tolist())


if __name__ == "__main__":
    main()
