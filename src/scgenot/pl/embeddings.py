"""Cells as points."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, to_rgba_array

from scgenot._docs import documented
from scgenot._keys import Keys
from scgenot._labels import as_labels
from scgenot._messages import not_found
from scgenot.pl import canvas
from scgenot.pl.places import Places, drawn, positions

GREY = "0.86"


def dots(ax: Axes, points: np.ndarray, n: int, **style: Any) -> Any:
    """Draw points, at a size that suits `n` of them."""
    return ax.scatter(
        points[:, 0], points[:, 1], s=float(np.clip(25_000 / n, 0.6, 22)), linewidths=0, rasterized=True, **style
    )


def coloured(ax: Axes, places: Places, adata: AnnData, color: str, *others: AnnData, scale: str = "") -> Axes:
    """Draw cells by a column, in the colours that they or the `others` have for it."""
    if color not in adata.obs:
        raise not_found("The color", color, "adata.obs", adata.obs)
    points, rows, values = places.points, drawn(adata.n_obs), adata.obs[color]
    known = values.notna().to_numpy()[rows]
    dots(ax, points[rows[~known]], len(rows), color=GREY)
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
                "cmap": LinearSegmentedColormap.from_list("mass", [GREY, "orange", "darkred"]),
            }
        bar = ax.figure.colorbar(
            dots(ax, points[rows[known]][order], len(rows), c=numbers[order], **style), ax=ax, shrink=0.7
        )
        if scale == "ratio":
            bar.set_ticks([1 / reach, 1, reach], labels=[f"{value:.2g}" for value in (1 / reach, 1, reach)])
            bar.minorticks_off()
    else:
        labels = as_labels(values)
        colours = canvas.palette(color, labels.categories, *others, adata)
        colours, rows = {name: colours[name] for name in labels.categories}, rows[labels.codes[rows] >= 0]
        dots(ax, points[rows], len(known), c=to_rgba_array(list(colours.values()))[labels.codes[rows]])
        canvas.legend(ax, colours | ({"target cells ": GREY} if others else {}))
    return bare(ax, color, places.name)


def bare(ax: Axes, title: str, name: str) -> Axes:
    """Label an embedding, whose units mean nothing."""
    ax.set(xticks=[], yticks=[])
    return canvas.write(ax, title, f"{name} 1", f"{name} 2")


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
    return coloured(canvas.axes(ax), positions(adata, basis, key), adata, color)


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
    return coloured(canvas.axes(ax), positions(adata, basis, key), adata, Keys(key)["growth"], scale="ratio")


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
    coloured(ax := canvas.axes(ax), positions(adata, basis, key), adata, color, scale="mass")
    ax.set_title("the chosen cells and their descendants")
    return ax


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
    (ax := descendants(adata, color=color, basis=basis, key=key, ax=ax)).set_title(
        "the chosen cells and their ancestors"
    )
    return ax
