"""The panel: the genes that both the slide and the reference measure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples
from scgenot._records import record
from scgenot.pp.features import Features
from scgenot.pp.gene_names import aliases, match_genes
from scgenot.pp.matrix import Matrix
from scgenot.pp.shared_features import MIN_SHARED_FEATURES


def require_shared_genes(slide: Matrix, reference: Matrix) -> None:
    """Refuse a slide and a reference that have too few genes in common."""
    n_shared = int((match_genes(aliases(slide.var), aliases(reference.var)) >= 0).sum())
    if n_shared >= MIN_SHARED_FEATURES:
        return
    raise ValueError(
        f"The slide and the reference share {n_shared} genes, and at least {MIN_SHARED_FEATURES} shared genes are "
        f"needed. The slide has {examples(slide.names[:3])}, and the reference {examples(reference.names[:3])}. "
        "Name genes alike on both sides, or add the column gene_symbols to .var. "
        "For antibodies or peaks, use sg.tl.translate."
    )


@record("panel")
class Panel:
    """One side's `features`, and the `columns` among them of the shared genes, which both sides list in one order."""

    features: Features
    columns: np.ndarray

    @classmethod
    def of_both(cls, slide: Features, reference: Features) -> tuple["Panel", "Panel"]:
        """The slide's panel and the reference's."""
        matches = match_genes(slide.aliases, reference.aliases)
        slide_columns = np.flatnonzero(matches >= 0)
        return cls(features=slide, columns=slide_columns), cls(features=reference, columns=matches[slide_columns])

    def open(self, adata: AnnData, label: str = "adata") -> "PanelValues":
        """The shared genes of any cells of this side's assay. Nothing is read yet."""
        aligned = self.features.align(adata, label)
        return PanelValues(matrix=aligned.matrix, columns=self.columns, present=aligned.present[self.columns])


@dataclass(frozen=True, kw_only=True)
class PanelValues:
    """The shared genes' `columns` of a `matrix`, of which only those that are `present` were measured."""

    matrix: Matrix
    columns: np.ndarray
    present: np.ndarray

    def subsample(self, rows: np.ndarray, most: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Up to `most` of the cells `rows`, sorted, and their values."""
        rows, values = self.matrix.subsample(rows, most)
        return rows, values[:, self.columns]

    def read(self, rows: np.ndarray) -> sparse.csr_array:
        """The values of the sorted `rows`."""
        return self.matrix.read(rows)[:, self.columns]

    def chunks(self) -> Iterator[sparse.csr_array]:
        """The values of all cells in order, in chunks of bounded size."""
        for chunk in self.matrix.chunks():
            yield chunk[:, self.columns]
