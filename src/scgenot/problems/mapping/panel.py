"""The panel: the genes that both the slide and the reference measure."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples
from scgenot._records import record
from scgenot.constants import mapping as constants
from scgenot.pp.features import Features
from scgenot.pp.gene_names import aliases, match_genes
from scgenot.pp.matrix import Matrix
from scgenot.pp.normalise import Normaliser
from scgenot.pp.shared_features import MIN_SHARED_FEATURES
from scgenot.pp.value_kinds import log_base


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
    """The shared genes on one side.

    Attributes
    ----------
    features, columns
        The side's features, and the columns among them of the shared genes, which both sides list in one order.
    normaliser
        The normalisation of all the side's features.
    log_base
        The base of the logarithm, if the side's values have one.
    """

    features: Features
    columns: np.ndarray
    normaliser: Normaliser
    log_base: float | None

    @classmethod
    def fit(cls, features: Features, columns: np.ndarray, adata: AnnData) -> "Panel":
        """Fit to the training cells."""
        matrix = features.align(adata).matrix
        _, values = matrix.subsample(most=constants.VALIDATION_SPOTS)
        return cls(
            features=features,
            columns=columns,
            normaliser=Normaliser.fit(values, matrix.kind),
            log_base=log_base(values) if matrix.kind == "log" else None,
        )

    def open(self, adata: AnnData, label: str = "adata") -> "PanelValues":
        """The shared genes of any cells of this side's assay. Nothing is read yet."""
        aligned = self.features.align(adata, label)
        return PanelValues(panel=self, matrix=aligned.matrix, measured=aligned.present)


def shared_columns(slide: Features, reference: Features) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the shared genes on the slide, and in the reference."""
    matches = match_genes(slide.aliases, reference.aliases)
    slide_columns = np.flatnonzero(matches >= 0)
    return slide_columns, matches[slide_columns]


@dataclass(frozen=True, kw_only=True)
class PanelValues:
    """Some cells' `matrix`, with the features of the `panel`'s side. Only those in the mask `measured` are there."""

    panel: Panel
    matrix: Matrix
    measured: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """A mask of the shared genes that were measured."""
        return np.asarray(self.measured[self.panel.columns])

    def normalised(self, values: sparse.csr_array) -> sparse.csr_array:
        """The shared genes of these rows of the matrix, log-normalised."""
        return self.panel.normaliser(values, self.measured)[:, self.panel.columns]

    def amounts(self, values: sparse.csr_array) -> sparse.csr_array:
        """All genes of these rows of the matrix, on the linear scale on which the cells of a spot add up."""
        if self.panel.log_base is None:
            return values
        return (values * np.float32(np.log(self.panel.log_base))).expm1()
