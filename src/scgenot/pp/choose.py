"""From what the user asks for, or ``"auto"``, to a fitted representation."""

from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from anndata import AnnData

from scgenot._messages import NotFoundError, import_extra, logger, not_found
from scgenot.pp.cells import require_cells
from scgenot.pp.matrix import Matrix, has_matrix
from scgenot.pp.modality import detect, one_assay
from scgenot.pp.representations import LSI, PCA, Direct, Representation
from scgenot.pp.stored import Stored, find_obsm
from scgenot.pp.vae import VAE


class LatentModel(Protocol):
    """A trained ``scvi.model.SCVI``."""

    def get_latent_representation(self) -> np.ndarray:
        """The training cells' coordinates."""


#: How the user asks for coordinates: by a name, by a key of ``.obsm``, or with a model.
Rep = str | LatentModel

# Each takes the matrix, the number of components, and the epochs of a VAE.
_FITS: dict[str, Callable[[Matrix, int, int | None], Representation]] = {
    "X": lambda matrix, n_comps, epochs: Direct.fit(matrix),
    "pca": lambda matrix, n_comps, epochs: PCA.fit(matrix, n_comps),
    "lsi": lambda matrix, n_comps, epochs: LSI.fit(matrix, n_comps),
    "vae": VAE.fit,
}
_NAMED = ("auto", *_FITS)


def check_rep(adata: AnnData, rep: Rep, label: str, option: str) -> None:
    """Refuse a representation that is neither a key of ``.obsm`` nor one that can be computed."""
    if hasattr(rep, "get_latent_representation"):
        return
    if rep == "vae" and rep not in adata.obsm:
        import_extra("scvi", "vae")
    if rep not in _NAMED and (not isinstance(rep, str) or find_obsm(require_cells(adata, label), rep) is None):
        error = not_found(f"The {option}", rep, f"{label}.obsm", adata.obsm)
        raise NotFoundError(f"{error} Or use one of {', '.join(map(repr, _NAMED))}.")


def fit_representation(
    adata: AnnData,
    rep: Rep = "auto",
    *,
    n_comps: int = 30,
    layer: str | None = None,
    vae_epochs: int | None = None,
    label: str = "adata",
) -> Representation:
    """Fit coordinates for `adata`, and log the choice.

    Parameters
    ----------
    adata
        The training cells.
    rep
        A key of ``.obsm``, ``"X"``, ``"pca"``, ``"lsi"``, ``"vae"``, a trained ``scvi.model.SCVI``, or ``"auto"``.
        That is LSI for peaks, the matrix as it is for an embedding or a small panel of transformed markers, and
        otherwise PCA. It never takes an embedding from ``.obsm`` while there is a matrix, since new cells could not be
        projected into that.
    n_comps
        Components to compute; lowered if there are fewer cells or features.
    layer
        A layer, ``"raw"`` or ``"X"``. By default the first of ``.X``, a layer named like counts and ``.raw`` that
        holds counts, or else ``.X``.
    vae_epochs
        Epochs of ``"vae"``; by default enough for about 3,000 steps.
    label
        What messages call `adata`.

    Returns
    -------
    The fit, whose ``transform`` gives any cells' coordinates. Nothing is written.

    Examples
    --------
    >>> import scgenot as sg
    >>> atac, rna, genes = sg.datasets.simulate_multiome(200, n_genes=50)
    >>> sg.pp.fit_representation(atac).name
    'lsi'
    """
    check_rep(require_cells(adata, label), rep, label, "representation")
    matrix = None if is_stored(adata, rep) else read_matrix(adata, rep, layer, label)
    return represent(adata, rep, matrix and one_assay(matrix), n_comps, vae_epochs, label)


def read_matrix(adata: AnnData, rep: Rep, layer: str | None, label: str) -> Matrix | None:
    """The matrix that goes with `rep`. Stored coordinates need none."""
    if is_stored(adata, rep) and not has_matrix(adata):
        return None
    return Matrix.choose(adata, layer or ("X" if rep == "X" else None), label)


def is_stored(adata: AnnData, rep: Rep) -> bool:
    """Whether `rep` asks for coordinates in ``.obsm``."""
    automatic = rep == "auto" and not has_matrix(adata) and find_obsm(adata, "X_pca") is not None
    return isinstance(rep, str) and (automatic or rep in adata.obsm or rep not in _NAMED)


def stored_key(adata: AnnData, rep: Rep) -> str:
    """The key of ``.obsm`` that `rep` asks for, if it :func:`is_stored`."""
    key = "X_pca" if rep == "auto" else str(rep)
    return find_obsm(adata, key) or key


def represent(
    adata: AnnData, rep: Rep, matrix: Matrix | None, n_comps: int, epochs: int | None, label: str
) -> Representation:
    """Fit the representation `rep`, on this `matrix` of `adata` unless it is stored."""
    fitted: Representation
    if is_stored(adata, rep):
        fitted, seen = Stored.fit_checked(adata, stored_key(adata, rep), label), ""
    elif not isinstance(rep, str):
        fitted, seen = VAE.adopt(rep, matrix or Matrix.choose(adata, label=label)), ""
    else:
        modality = detect(matrix := matrix or Matrix.choose(adata, label=label))
        ready = modality == "embedding" or (
            modality == "proteins" and matrix.kind != "counts" and len(matrix.var) <= 100
        )
        automatic = "X" if ready else "lsi" if modality == "peaks" and matrix.kind != "scaled" else "pca"
        fitted, seen = (
            _FITS[automatic if rep == "auto" else rep](matrix, n_comps, epochs),
            f" ({modality} in {matrix.where})",
        )
    logger.info("%s: using %s%s.", label, fitted.describe(), seen)
    return fitted


def pca(
    adata: AnnData, *, n_comps: int = 30, n_top_genes: int = 2000, layer: str | None = None, key_added: str = "X_pca"
) -> PCA:
    """Principal components, with ``.X`` left as it is.

    Counts are brought to the median depth and logged, and proteins become centred log ratios. Values that are logged
    or scaled already are taken as they are.

    Parameters
    ----------
    adata
        The cells.
    n_comps, n_top_genes
        The components, and the most variable features that they are of.
    layer
        A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
    key_added
        Where they go.

    Returns
    -------
    The fit, whose ``transform`` takes new cells. It writes ``.obsm[key_added]``.

    Examples
    --------
    >>> import scgenot as sg
    >>> atac, rna, genes = sg.datasets.simulate_multiome(200, n_genes=50)
    >>> sg.pp.pca(rna, n_comps=5).transform(rna[:3]).shape
    (3, 5)
    """
    fitted = PCA.fit(one_assay(Matrix.choose(adata, layer)), n_comps, n_top_genes)
    adata.obsm[key_added] = fitted.transform(adata)
    return fitted


def lsi(
    adata: AnnData,
    *,
    n_comps: int = 30,
    weighting: Literal["damped", "tfidf"] = "damped",
    layer: str | None = None,
    key_added: str = "X_lsi",
) -> LSI:
    """Latent semantic indexing of peaks, without the component that follows depth, in rows of unit length.

    Parameters
    ----------
    adata
        Peak counts.
    n_comps
        The components.
    weighting
        ``"damped"`` keeps more of the signal of shallow data; ``"tfidf"`` is the usual log(1 + 10⁴ TF IDF).
    layer
        A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
    key_added
        Where the components go.

    Returns
    -------
    The fit, whose ``transform`` takes new cells. It writes ``.obsm[key_added]``.

    Examples
    --------
    >>> import scgenot as sg
    >>> atac, rna, genes = sg.datasets.simulate_multiome(200, n_genes=50)
    >>> sg.pp.lsi(atac, n_comps=5).transform(atac[:3]).shape
    (3, 5)
    """
    fitted = LSI.fit(one_assay(Matrix.choose(adata, layer), ("peaks",)), n_comps, weighting)
    adata.obsm[key_added] = fitted.transform(adata)
    return fitted
