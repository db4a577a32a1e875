"""Slides before and after their alignment."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from scgenot._keys import Keys
from scgenot._labels import as_labels
from scgenot.pl import canvas
from scgenot.pl.colours import cell_values
from scgenot.pl.places import Layout
from scgenot.pl.scatter import Scale, draw_cells
from scgenot.pl.stored import stored, stored_params
from scgenot.pp.positions import read_positions

# Each slide has a square of side 1 to itself, and fills this much of it.
_TILE_SIZE = 0.85


def alignment(
    adata: AnnData, color: str | None = None, *, before: bool = True, key: str = "genot", ax: Axes | None = None
) -> Axes:
    """Draw the slides side by side as they were given, and on top of each other as they were aligned.

    Parameters
    ----------
    adata
        Spots with the results of :func:`scgenot.tl.align`.
    color
        A column of ``.obs``, or a gene. By default the slide.
    before
        Whether to draw the slides as they were given too. Each is scaled to the same size, and not turned.
    key
        The ``key_added`` of the results.
    ax
        The Axes to draw into.

    Returns
    -------
    The Axes. Nothing is written.

    Examples
    --------
    >>> import scgenot as sg
    >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
    >>> problem = sg.tl.align(adata, "slide")
    >>> ax = sg.pl.alignment(adata, "region")
    """
    keys = Keys(key)
    stored(adata, key, "poses", call="sg.tl.align")
    params = stored_params(adata, key)
    slides = as_labels(adata.obs[params["slide_key"]])
    values = pd.Series(slides, name=params["slide_key"]) if color is None else cell_values(adata, color, key)
    scale: Scale = "probability" if color == keys["unmatched"] else "linear"

    ax = canvas.axes(ax, width=10 if before else 6.5)
    panels = canvas.panels(ax, 1, 2, 2) if before else [ax]
    after = panels[-1]
    aligned = read_positions(adata, keys.positions)[:, :2]
    title = "aligned" if color is None else f"aligned: {canvas.shorten(values.name)}"
    draw_cells(after, Layout(points=aligned, axis_name="position"), adata, values, title=title, scale=scale)
    if before:
        tiles = _side_by_side(read_positions(adata, params["spatial_key"])[:, :2], slides, panels[0])
        draw_cells(panels[0], Layout(points=tiles, axis_name="position"), adata, values, title="as given", scale=scale)
        _remove_key(panels[0])
    for panel in panels:
        panel.set_aspect("equal")
        # As in an image of the tissue, y points down.
        panel.yaxis.set_inverted(True)
        panel.set_axis_off()
    return ax


def _side_by_side(positions: np.ndarray, slides: pd.Categorical, ax: Axes) -> np.ndarray:
    """The positions, with each slide in a tile of its own. The tiles' names are written into `ax`."""
    n_columns = int(np.ceil(np.sqrt(len(slides.categories))))
    tiles = np.zeros_like(positions)
    for code, name in enumerate(slides.categories):
        is_member = slides.codes == code
        points = positions[is_member]
        centre = np.array([code % n_columns, code // n_columns])
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        tiles[is_member] = centre + _TILE_SIZE * (points - middle) / (np.ptp(points, axis=0).max() or 1)
        below = tiles[is_member, 1].max() + (1 - _TILE_SIZE) / 4
        ax.text(centre[0], below, canvas.shorten(name), ha="center", va="top", size=7, parse_math=False)
    return tiles


def _remove_key(ax: Axes) -> None:
    """Remove the legend or the colour bar, which the other panel has too."""
    legend = ax.get_legend()
    if legend is not None:
        legend.remove()
    for dots in ax.collections:
        if dots.colorbar is not None:
            dots.colorbar.remove()
