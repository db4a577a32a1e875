"""Where on the tissue a dissociated cell may have been."""

import math
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize

from scgenot.pl import canvas
from scgenot.pl.colours import GREY
from scgenot.pl.scatter import draw_dots

_MAX_COLUMNS = 3
# The width and the height of one slide's panel, and the width of the colour bar, in inches.
_PANEL_INCHES = 3.6
_BAR_INCHES = 1.2
# The colours reach at least this many times chance, so that a cell that may be anywhere stays pale.
_MIN_TOP_RATIO = 5


class Located(Protocol):
    """What ``problem.locate`` returns."""

    def probabilities(self, cells: Any) -> pd.DataFrame:
        """The slide, the position and the probability of each place."""


def locations(places: Located, cell: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the distribution of places of one cell, or the mean of a group's, on the tissue.

    Several slides get a panel each, with their share of the probability. Three dimensions are seen along z.

    Parameters
    ----------
    places
        The result of ``problem.locate``.
    cell
        A cell's name or position, a list of them, or a mask such as ``adata.obs["cell_type"] == "Astrocyte"``.
    ax
        Where to draw. By default in a new figure.

    Returns
    -------
    The Axes. Nothing is written.

    Examples
    --------
    >>> import scgenot as sg
    >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
    >>> places = sg.tl.map_cells(slide, reference).locate(reference)
    >>> ax = sg.pl.locations(places, reference.obs["cell_type"] == "Ring neuron")
    """
    # The likeliest places are drawn last, on top.
    table = places.probabilities(cell).sort_values("probability")
    table["ratio"] = table["probability"] * len(table)
    slides = table.groupby("slide", observed=True)
    n_columns = min(len(slides), _MAX_COLUMNS)
    n_rows = math.ceil(len(slides) / n_columns)
    ax = canvas.axes(ax, width=n_columns * _PANEL_INCHES + _BAR_INCHES, height=n_rows * _PANEL_INCHES)
    panels = canvas.panels(ax, n_rows, n_columns, len(slides))

    norm = Normalize(0, max(table["ratio"].max(), _MIN_TOP_RATIO))
    colours = LinearSegmentedColormap.from_list("weight", [GREY, "orange", "darkred"])
    for panel, (name, spots) in zip(panels, slides, strict=True):
        points = spots[["x", "y"]].to_numpy()
        dots = draw_dots(panel, points, len(spots), c=spots["ratio"].to_numpy(), norm=norm, cmap=colours)
        panel.set(xticks=[], yticks=[], aspect="equal")
        panel.yaxis.set_inverted(True)
        title = f"Places of {_describe(cell)}"
        if len(panels) > 1:
            title = f"{canvas.shorten(name)}: {spots['probability'].sum():.0%}"
        canvas.label_axes(panel, title=title)
        panel.spines[:].set_visible(False)
    ax.figure.colorbar(dots, ax=panels, label="probability, as a multiple of chance", shrink=0.7)
    return ax


def _describe(cell: Any) -> str:
    chosen = np.atleast_1d(cell)
    if chosen.dtype == bool:
        chosen = np.flatnonzero(chosen)
    if len(chosen) > 1:
        return f"{len(chosen):,} cells"
    if chosen.dtype.kind in "iu":
        return f"cell {chosen[0]}"
    return canvas.shorten(chosen[0])
