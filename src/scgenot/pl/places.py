"""Where cells are drawn: a stored embedding, one that is computed, and predicted cells among real ones."""

import hashlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from scgenot._checks import same_rows
from scgenot._keys import Keys
from scgenot._messages import logger, not_found
from scgenot.core.neighbors import nearest
from scgenot.pp.choose import fit_representation
from scgenot.pp.stored import find_obsm

# More only overplot.
_MOST_POINTS = 100_000
# Cells that a UMAP is computed from, or that other cells are placed among.
_ANCHORS = 10_000
# A mean lies at the centre of its population, so its single nearest cell would be the same for many.
_NEIGHBOURS = 10
_NAMES = {"umap": "UMAP", "pca": "PC", "tsne": "t-SNE"}

#: The latest computed UMAPs, by a digest of their cells, so that the plots of one object agree and are quick.
_UMAPS: dict[bytes, np.ndarray] = {}


class Places(NamedTuple):
    """Two coordinates for each cell, and what the axes are called."""

    points: np.ndarray
    name: str


def drawn(n: int) -> np.ndarray:
    """The rows to draw, in random order so that no group covers another."""
    return np.random.default_rng(0).permutation(n)[:_MOST_POINTS]


def positions(adata: AnnData, basis: Any, key: str, own: np.ndarray | None = None) -> Places:
    """The places in `basis`, a key of ``.obsm`` or an array. By default a UMAP, or the cells' `own` coordinates."""
    if basis is None:
        basis = find_obsm(adata, "X_umap") or (find_obsm(adata, "X_pca") if own is None else own)
        basis = _coordinates(adata, key) if basis is None else basis
    name = "dimension"
    if isinstance(basis, str):
        name = _NAMES.get(plain := basis.removeprefix("X_"), name)
        if (found := find_obsm(adata, basis)) is None and plain != "umap":
            raise not_found("The basis", basis, "adata.obsm", adata.obsm)
        basis = adata.obsm[found] if found else _umap(_coordinates(adata, key) if own is None else own)
    points = same_rows(np.asarray(basis), adata, "basis", "adata")[:, :2]
    return Places(np.pad(points, [(0, 0), (0, 2 - points.shape[1])]), name)


def among(points: np.ndarray, own: np.ndarray, places: np.ndarray, k: int = _NEIGHBOURS) -> np.ndarray:
    """The places of `points`, among cells that have the coordinates `own`.

    It is the median place of the `k` nearest, since their mean may lie between two clusters.
    """
    if np.array_equal(own[:, :2], places[:, : own.shape[1]], equal_nan=True):
        return np.pad(points[:, :2], [(0, 0), (0, max(0, 2 - points.shape[1]))])
    rows = drawn(len(own))[:_ANCHORS]
    rows = rows[np.isfinite(own[rows, 0])]
    return np.asarray(np.median(places[rows][nearest(points, own[rows], k)[0]], axis=1))


def _coordinates(adata: AnnData, key: str) -> np.ndarray:
    """The cells' own coordinates. Only in a translation are they ``X_genot``, which else holds the partners'."""
    params = adata.uns.get(key, {}).get("params", {})
    stored = Keys(key).coordinates if params.get("problem") == "TranslationProblem" else Keys(key).start
    for name in (stored, params.get("use_rep", ""), "X_pca", *[Keys(key).coordinates] * (adata.X is None)):
        if name in adata.obsm:
            return np.asarray(adata.obsm[name])
    return fit_representation(adata).transform(adata)


def _umap(coordinates: np.ndarray) -> np.ndarray:
    if coordinates.shape[1] <= 2:
        return coordinates
    if (digest := hashlib.sha256(np.ascontiguousarray(coordinates).data).digest()) not in _UMAPS:
        import scanpy

        logger.info("Computing a UMAP, which takes up to a minute. Store one in .obsm['X_umap'] to choose your own.")
        rows = drawn(len(coordinates))[:_ANCHORS]
        anchors = AnnData(np.zeros((len(rows), 1), np.float32), obsm={"own": coordinates[rows]})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            scanpy.pp.neighbors(anchors, use_rep="own", transformer="sklearn")
            scanpy.tl.umap(anchors)
        places = among(coordinates, coordinates[rows], anchors.obsm["X_umap"])
        places[rows] = anchors.obsm["X_umap"]
        for old in list(_UMAPS)[:-3]:
            del _UMAPS[old]
        _UMAPS[digest] = places
    return _UMAPS[digest]
