"""Cells as points."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, to_rgba_array

from scgenot._checks import same_rows
from scgenot._docs import documented
from scgenot._keys import Keys
from scgenot._labels import as_labels
from scgenot._messages import not_found
from scgenot.core.neighbors import closest
from scgenot.pl import canvas
from scgenot.pp.stored import find_obsm

# More only overplot.
_MOST_POINTS = 100_000
_GREY = "0.86"


def positions(adata: AnnData, basis: Any, key: str) -> np.ndarray:
    """Two coordinates a cell, from a key of ``.obsm`` or an array; by default a UMAP, the PCs or ``X_genot``."""
    if basis is None:
        basis = next((name for name in ("X_umap", "X_pca") if find_obsm(adata, name)), Keys(key).coordinates)
    if isinstance(basis, str):
        if (found := find_obsm(adata, basis)) is None:
            raise not_found("The basis", basis, "adata.obsm", adata.obsm)
        basis = adata.obsm[found]
    points = same_rows(np.asarray(basis), adata, "basis", "adata")[:, :2]
    return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])


def drawn(n: int) -> np.ndarray:
    """The rows to draw, in random order so that no group covers another."""
    return np.random.default_rng(0).permutation(n)[:_MOST_POINTS]


def _dots(ax: Axes, points: np.ndarray, n: int, **style: Any) -> Any:
    return ax.scatter(
        points[:, 0], points[:, 1], s=float(np.clip(25_000 / n, 0.6, 22)), linewidths=0, rasterized=True, **style
    )


def _coloured(ax: Axes, points: np.ndarray, adata: AnnData, color: str, *others: AnnData, scale: str = "") -> Axes:
    if color not in adata.obs:
        raise not_found("The color", color, "adata.obs", adata.obs)
    rows, values = drawn(adata.n_obs), adata.obs[color]
    known = values.notna().to_numpy()[rows]
    _dots(ax, points[rows[~known]], len(rows), color=_GREY)
    if pd.api.types.is_numeric_dtype(values) and values.dtype != bool:
        numbers = values.to_numpy(dtype=float, na_value=np.nan)[rows[known]]
        low, high = np.quantile(numbers, [0.01, 0.99]) if len(numbers) else (0, 1)
        style: dict[str, Any] = {"norm": Normalize(low, high)}
        if scale == "ratio":
            reach = max(high, 1 / low, 1.1)
            style = {"norm": LogNorm(1 / reach, reach), "cmap": "RdYlBu_r"}
        order = np.argsort(numbers) if scale == "mass" else np.arange(len(numbers))
        if scale == "mass":
            style = {
                "norm": Normalize(0, high or numbers.max()),
                "cmap": LinearSegmentedColormap.from_list("mass", [_GREY, "orange", "darkred"]),
            }
        bar = ax.figure.colorbar(
            _dots(ax, points[rows[known]][order], len(rows), c=numbers[order], **style), ax=ax, shrink=0.7
        )
        if scale == "ratio":
            bar.set_ticks([1 / reach, 1, reach], labels=[f"{value:.2g}" for value in (1 / reach, 1, reach)])
            bar.minorticks_off()
    else:
        labels = as_labels(values)
        colours = canvas.palette(color, labels.categories, *others, adata)
        colours, rows = {name: colours[name] for name in labels.categories}, rows[labels.codes[rows] >= 0]
        _dots(ax, points[rows], len(known), c=to_rgba_array(list(colours.values()))[labels.codes[rows]])
        canvas.legend(ax, colours | ({"target cells ": _GREY} if others else {}))
    return _bare(ax, color)


def _bare(ax: Axes, title: str) -> Axes:
    ax.set(xticks=[], yticks=[])
    return canvas.write(ax, title, "dimension 1", "dimension 2")


@documented()
def embedding(adata: AnnData, color: str, *, basis: Any = None, key: str = "genot", ax: Axes | None = None) -> Axes:
    """Draw cells, coloured by a column. Of more than 100,000 cells, a random 100,000 are drawn.

    Parameters
    ----------
    {results}
    color
        Any column of ``.obs``. Cells without a value are grey.
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {time_course}
    >>> ax = sg.pl.embedding(adata, "genot_fate_entropy", basis="X_state")
    """
    return _coloured(canvas.axes(ax), positions(adata, basis, key), adata, color)


@documented()
def uncertainty(adata: AnnData, *, basis: Any = None, key: str = "genot", ax: Axes | None = None) -> Axes:
    """Draw each cell's uncertainty on an :func:`embedding`.

    Parameters
    ----------
    {results}
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {time_course}
    >>> ax = sg.pl.uncertainty(adata, basis="X_state")
    """
    return embedding(adata, Keys(key)["uncertainty"], basis=basis, key=key, ax=ax)


@documented()
def growth(adata: AnnData, *, basis: Any = None, key: str = "genot", ax: Axes | None = None) -> Axes:
    """Draw each cell's growth on an :func:`embedding`: red grows, blue shrinks.

    Parameters
    ----------
    {results}
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {time_course}
    >>> ax = sg.pl.growth(adata, basis="X_state")
    """
    return _coloured(canvas.axes(ax), positions(adata, basis, key), adata, Keys(key)["growth"], scale="ratio")


@documented()
def descendants(
    adata: AnnData, *, color: str = "genot_push", basis: Any = None, key: str = "genot", ax: Axes | None = None
) -> Axes:
    """Draw a group of cells and its descendants on an :func:`embedding`.

    Parameters
    ----------
    {results}
    color
        The column that ``push`` wrote.
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {time_course}
    >>> mass = problem.push(0, 4, "cell_type", "Intermediate")
    >>> ax = sg.pl.descendants(adata, basis="X_state")
    """
    _coloured(ax := canvas.axes(ax), positions(adata, basis, key), adata, color, scale="mass")
    return _bare(ax, "the chosen cells and their descendants")


@documented()
def ancestors(
    adata: AnnData, *, color: str = "genot_pull", basis: Any = None, key: str = "genot", ax: Axes | None = None
) -> Axes:
    """Draw a group of cells and its ancestors on an :func:`embedding`.

    Parameters
    ----------
    {results}
    color
        The column that ``pull`` wrote.
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {time_course}
    >>> mass = problem.pull(0, 4, "cell_type", "Alpha")
    >>> ax = sg.pl.ancestors(adata, basis="X_state")
    """
    return _bare(descendants(adata, color=color, basis=basis, key=key, ax=ax), "the chosen cells and their ancestors")


def _among(points: np.ndarray, target: AnnData, basis: Any, key: str) -> tuple[np.ndarray, np.ndarray]:
    """The target's positions and those of `points`, which in another `basis` are their nearest target cells'."""
    own = positions(target, Keys(key).coordinates if basis is None else basis, key)
    if basis is None:
        return own, np.pad(points[:, :2], [(0, 0), (0, max(0, 2 - points.shape[1]))])
    coordinates, rows = np.asarray(target.obsm[Keys(key).coordinates]), drawn(target.n_obs)[:10_000]
    rows = rows[np.isfinite(coordinates[rows, 0])]
    return own, own[rows][closest(points, coordinates[rows])]


@documented()
def translation(
    source: AnnData,
    target: AnnData,
    *,
    color: str | None = None,
    basis: Any = None,
    key: str = "genot",
    ax: Axes | None = None,
) -> Axes:
    """Draw translated cells over the target's cells in grey.

    Parameters
    ----------
    source, target
        The translated cells and the target's.
    color
        A column of the source. By default the predicted label, or else the uncertainty.
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {translation}
    >>> ax = sg.pl.translation(atac, rna)
    """
    keys, ax = Keys(key), canvas.axes(ax)
    canvas.stored(source, key, "params", call="predict")
    theirs, ours = _among(np.asarray(source.obsm[keys.coordinates]), target, basis, key)
    if isinstance(basis, str) and (carried := find_obsm(source, f"{basis}_genot")):
        ours = positions(source, carried, key)
    _dots(ax, theirs[drawn(target.n_obs)], min(target.n_obs, _MOST_POINTS), color=_GREY)
    return _coloured(ax, ours, source, color or keys["label" if keys["label"] in source.obs else "uncertainty"], target)


@documented()
def samples(
    cloud: np.ndarray, target: AnnData, *, basis: Any = None, key: str = "genot", ax: Axes | None = None
) -> Axes:
    """Draw one cell's cloud of possible partners over other cells in grey.

    Parameters
    ----------
    cloud
        The cell's samples.
    target
        The cells to draw them among, with their own coordinates in ``.obsm["X_genot"]``.
    {basis}
    {key}
    {ax}

    Returns
    -------
    {drawn}

    Examples
    --------
    {translation}
    >>> ax = sg.pl.samples(problem.sample(new_atac[:1], n_samples=300), rna)
    """
    cloud, ax = np.asarray(cloud), canvas.axes(ax)
    if cloud.ndim == 3 and len(cloud) > 1:
        raise ValueError(f"cloud holds the samples of {len(cloud)} cells. Give one cell's, such as cloud[0].")
    theirs, ours = _among(cloud.reshape(-1, cloud.shape[-1]), target, basis, key)
    _dots(ax, theirs[drawn(target.n_obs)], min(target.n_obs, _MOST_POINTS), color=_GREY)
    _dots(ax, ours, 2000, color="C3", alpha=0.6)
    canvas.legend(ax, {"samples": "C3", "target cells": _GREY})
    return _bare(ax, "one cell's possible partners")
