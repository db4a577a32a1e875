"""What time courses and screens have in common: all their samples are of one assay, and share one representation."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from anndata import AnnData

from scgenot.checks.inputs.finding import Input
from scgenot.checks.inputs.table import check_input
from scgenot.checks.samples import SampleChecks
from scgenot.checks.verdict import Evidence
from scgenot.pp.cells import make_writable
from scgenot.pp.decoder import Decoder
from scgenot.pp.fitting import Rep, is_stored, represent
from scgenot.pp.matrix import Matrix
from scgenot.pp.representations import Representation
from scgenot.pp.stored import find_obsm
from scgenot.problems.base.problem import Data, Params, Problem


@dataclass(frozen=True, kw_only=True)
class OneSpaceSetup:
    """The options of ``prepare`` that time courses and screens share."""

    use_rep: Rep = "auto"
    label_key: str | None = None
    n_comps: int = 30
    layer: str | None = None
    vae_epochs: int | None = None

    def embed(self, adata: AnnData, compared_key: str | None, group_key: str | None, **columns: Any) -> "Embedding":
        """Check the cells, and fit their coordinates. `columns` are further fields of :class:`Input`."""
        given = Input.read(adata, self.use_rep, self.layer, compared_key, group_key, **columns)
        stored = is_stored(adata, self.use_rep)
        parts = ["columns", "coordinates"]
        if not stored:
            # Beside the user's own coordinates the features are not the input, so their faults stop no fit.
            parts.append("matrix")
        matrix, evidence = check_input(given, *parts)

        rep = represent(adata, self.use_rep, matrix, n_comps=self.n_comps, epochs=self.vae_epochs, label="adata")
        x, empty = rep.embed(adata)
        return Embedding(
            rep=rep,
            x=x,
            empty=empty,
            matrix=matrix,
            evidence=evidence,
            checks=SampleChecks.of(given.matrix, x, has_user_coordinates=stored),
        )


@dataclass(frozen=True)
class Embedding:
    """The cells' coordinates `x`, which are `empty`, the matrix that the fit uses, and checks on the given one."""

    rep: Representation
    x: np.ndarray
    empty: np.ndarray
    matrix: Matrix | None
    evidence: Evidence
    checks: SampleChecks


@dataclass(frozen=True)
class OneSpaceState:
    """The representation of all samples, and the way from it back to their features."""

    rep: Representation
    decoder: Decoder | None


Embedded = TypeVar("Embedded", bound=OneSpaceState)


class OneSpaceProblem(Problem[Params, Embedded, Data]):
    """A problem whose samples are of one assay, and share one representation."""

    def __init__(self, adata: AnnData) -> None:
        self.adata = make_writable(adata, "adata")

    def transform(self, adata: AnnData) -> np.ndarray:
        """The coordinates of cells, in the space of ``X_genot``.

        Parameters
        ----------
        adata
            Any cells of the training assay.

        Returns
        -------
        Cells by dimensions. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.transform(adata).shape
        (600, 30)
        """
        return self._state.rep.transform(adata)

    def _input(self) -> Representation:
        return self._state.rep

    def _figure_options(self, shown: AnnData, key: str) -> dict[str, Any]:
        if find_obsm(shown, "X_umap"):
            return {}
        return {"basis": self.transform(shown)}
