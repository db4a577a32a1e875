"""From what the user asks for, or ``"auto"``, to a fitted representation."""

from typing import Any

from anndata import AnnData

from scgenot._messages import NotFoundError, examples, import_extra, logger, not_found, warn
from scgenot.pp.matrix import Matrix, has_matrix, require_cells
from scgenot.pp.modality import detect
from scgenot.pp.representations import LSI, PCA, Direct, Representation, Stored, find_obsm
from scgenot.pp.vae import VAE

_NAMED = ("auto", "X", "pca", "lsi", "vae")


def check_rep(adata: AnnData, rep: Any, label: str, option: str) -> None:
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
    rep: Any = "auto",
    *,
    n_comps: int = 30,
    layer: str | None = None,
    vae_epochs: int | None = None,
    label: str = "adata",
) -> Representation:
    """Fit coordinates for `adata`, and log the choice. Nothing is written; ``transform`` gives any cells' coordinates.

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
    """
    check_rep(require_cells(adata, label), rep, label, "representation")
    if rep == "auto" and not has_matrix(adata):
        rep = find_obsm(adata, "X_pca") or rep
    fitted: Representation
    if not isinstance(rep, str):
        fitted, seen = VAE.adopt(rep, Matrix.choose(adata, layer, label)), ""
    elif rep in adata.obsm or rep not in _NAMED:
        fitted, seen = Stored.fit(adata, find_obsm(adata, rep) or rep), ""
    else:
        matrix = Matrix.choose(adata, layer or ("X" if rep == "X" else None), label)
        modality, types = detect(matrix), matrix.var.get("feature_types")
        if types is not None and types.nunique() > 1:
            warn(
                f"{matrix.where} mixes the feature types {examples(types.unique())}, which are all taken as "
                f"{modality}. "
                "Keep one, for example with sg.read(path, modality='rna')."
            )
        seen = f" ({modality} in {matrix.where})"
        ready = modality == "embedding" or (
            modality == "proteins" and matrix.kind != "counts" and len(matrix.var) <= 100
        )
        if rep == "X" or (rep == "auto" and ready):
            fitted = Direct.fit(matrix)
        elif rep == "vae":
            fitted = VAE.fit(matrix, n_comps, vae_epochs)
        elif rep == "lsi" or (rep == "auto" and modality == "peaks" and matrix.kind != "scaled"):
            fitted = LSI.fit(matrix, n_comps)
        else:
            fitted = PCA.fit(matrix, n_comps, modality=modality)
    logger.info("%s: using %s%s.", label, fitted.describe(), seen)
    return fitted


def pca(
    adata: AnnData, *, n_comps: int = 30, n_top_genes: int = 2000, layer: str | None = None, key_added: str = "X_pca"
) -> PCA:
    """Write principal components to ``.obsm[key_added]``, and return the fit, whose ``transform`` takes new cells.

    Counts are brought to the median depth and logged, and proteins become centred log ratios. Values that are logged
    or scaled already are taken as they are. ``.X`` stays unchanged.
    """
    matrix = Matrix.choose(adata, layer)
    fitted = PCA.fit(matrix, n_comps, n_top_genes, detect(matrix))
    adata.obsm[key_added] = fitted.transform(adata)
    return fitted


def lsi(
    adata: AnnData, *, n_comps: int = 30, weighting: str = "tfidf", layer: str | None = None, key_added: str = "X_lsi"
) -> LSI:
    """Write the LSI of peak counts to ``.obsm[key_added]``, and return the fit, whose ``transform`` takes new cells.

    `weighting` is ``"tfidf"``, the usual log(1 + 10⁴ TF IDF), or ``"damped"``, which the problems use because it
    keeps more of the signal of shallow data. The component that follows depth is dropped, and rows have unit length.
    """
    fitted = LSI.fit(Matrix.choose(adata, layer), n_comps, weighting)
    adata.obsm[key_added] = fitted.transform(adata)
    return fitted
