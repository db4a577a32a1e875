"""Labels, genes and proportions on the tissue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from scgenot._keys import Keys, storable_name
from scgenot._labels import as_labels, as_list
from scgenot._messages import NotFoundError, not_found
from scgenot.pl import canvas
from scgenot.pl.colours import cell_values, title_of
from scgenot.pl.places import Layout
from scgenot.pl.scatter import Scale, draw_cells
from scgenot.pl.stored import stored_params
from scgenot.pp.obs import obs_column
from scgenot.pp.positions import read_positions

# The gap between two slides, as a share of the largest.
_GAP = 0.15
# More panels than this become too small to read.
_MAX_PANELS = 9
_PANEL_INCHES = 2.6
# The area that the dots of all panels share, so that they nearly touch, and the limits for one dot, in square points.
_TOTAL_DOT_AREA = 45_000
_DOT_AREA_LIMITS = (0.4, 60)


@dataclass(frozen=True, kw_only=True)
class _Arrangement:
    """All slides side by side: the `points` of their spots, and above each slide's `corner` its name."""

    points: np.ndarray
    corners: dict[str, np.ndarray]


def tissue(
    adata: AnnData,
    color: str | None = None,
    *,
    spatial_key: str | None = None,
    slide_key: str | None = None,
    key: str = "genot",
    ax: Axes | None = None,
) -> Axes:
    """Draw cells or spots where they lie, with several slides side by side. As in an image, y runs downwards.

    Parameters
    ----------
    adata
        A slide with positions, such as one with the results of ``tl.map_cells``, or the result of ``impute``.
    color
        A column of ``.obs``, or else a gene. Counts are normalised and logged. By default the predicted label.
    spatial_key
        The key of ``.obsm`` that holds the positions, of which x and y are drawn. By default that of the fit.
    slide_key
        The column that tells slides apart. By default that of the fit.
    key
        The ``key_added`` of the results.
    ax
        Where to draw. By default in a new figure.

    Returns
    -------
    The Axes. Nothing is written.

    Examples
    --------
    >>> import scgenot as sg
    >>> slides, reference = sg.datasets.simulate_slides(600, n_slides=2, n_genes=100)
    >>> ax = sg.pl.tissue(slides, "cell_type", slide_key="slide")
    """
    values = cell_values(adata, Keys(key)["label"] if color is None else color, key)
    arrangement = _arrange(adata, spatial_key, slide_key, key)
    title = title_of(values, key)
    if stored_params(adata, key).get("resolution") == "spots" and values.name == Keys(key)["label"]:
        title = "commonest type"
    return _draw(canvas.axes(ax), arrangement, adata, values, title=title)


def proportions(
    adata: AnnData,
    labels: str | Sequence[str] | None = None,
    *,
    spatial_key: str | None = None,
    slide_key: str | None = None,
    key: str = "genot",
    ax: Axes | None = None,
) -> Axes:
    """Draw each type's proportion in the spots of a slide, or its probability in single cells, in a panel of its own.

    Parameters
    ----------
    adata
        A slide with the results of ``tl.map_cells``.
    labels
        The types to draw. By default the nine commonest.
    spatial_key
        The key of ``.obsm`` that holds the positions, of which x and y are drawn. By default that of the fit.
    slide_key
        The column that tells slides apart. By default that of the fit.
    key
        The ``key_added`` of the results.
    ax
        Where to draw. By default in a new figure.

    Returns
    -------
    The Axes that the panels share. Nothing is written.

    Examples
    --------
    >>> import scgenot as sg
    >>> slide, reference = sg.datasets.simulate_slides(300, n_genes=100, cells_per_spot=8, n_reference=500)
    >>> problem = sg.tl.map_cells(slide, reference, label_key="cell_type")
    >>> ax = sg.pl.proportions(slide, ["Ring neuron", "Lobe neuron"])
    """
    table = _chosen_types(adata, labels, key)
    arrangement = _arrange(adata, spatial_key, slide_key, key)
    n_panels = table.shape[1]
    n_columns = math.ceil(math.sqrt(n_panels))
    n_rows = math.ceil(n_panels / n_columns)
    ax = canvas.axes(ax, width=1.5 + _PANEL_INCHES * n_columns, height=1 + _PANEL_INCHES * n_rows)

    for panel, name in zip(canvas.panels(ax, n_rows, n_columns, n_panels), table, strict=True):
        _draw(panel, arrangement, adata, table[name], title=canvas.shorten(name), scale="weight", n_panels=n_panels)
        panel.title.set_fontsize(9)
    return ax


def _chosen_types(adata: AnnData, labels: str | Sequence[str] | None, key: str) -> pd.DataFrame:
    slot = Keys(key)["probabilities"]
    if slot not in adata.obsm:
        raise NotFoundError(f"adata.obsm has no {slot!r}. Call sg.tl.map_cells with a label_key first, or set key=.")
    table = adata.obsm[slot]
    if labels is None:
        return table[table.mean().nlargest(_MAX_PANELS).index]
    names = list(dict.fromkeys(storable_name(str(label)) for label in as_list(labels)))
    if not names:
        raise ValueError("labels is empty. Name at least one type, or leave it out.")
    for name in names:
        if name not in table:
            raise not_found("The label", name, f"adata.obsm[{slot!r}]", table.columns)
    return table[names]


def _arrange(adata: AnnData, spatial_key: str | None, slide_key: str | None, key: str) -> _Arrangement:
    """Lay the slides out on a grid, all at one scale."""
    params = stored_params(adata, key)
    points = read_positions(adata, spatial_key or params.get("spatial_key", "spatial"))[:, :2]
    if slide_key is None and params.get("slide_key") in adata.obs:
        slide_key = params["slide_key"]
    if slide_key is None:
        return _Arrangement(points=points, corners={})

    slides = as_labels(obs_column(adata, slide_key, "slide_key"))
    masks = {name: slides.codes == code for code, name in enumerate(slides.categories)}
    pitch = (1 + _GAP) * np.max([np.ptp(points[mask], axis=0) for mask in masks.values()], axis=0)
    n_columns = math.ceil(math.sqrt(len(masks)))
    corners = {}
    for index, (name, mask) in enumerate(masks.items()):
        corners[name] = pitch * [index % n_columns, index // n_columns]
        points[mask] += corners[name] - points[mask].min(axis=0)
    points[slides.codes < 0] = np.nan
    return _Arrangement(points=points, corners=corners)


def _draw(
    ax: Axes,
    arrangement: _Arrangement,
    adata: AnnData,
    values: pd.Series,
    *,
    title: str,
    scale: Scale = "linear",
    n_panels: int = 1,
) -> Axes:
    layout = Layout(points=arrangement.points, axis_name="")
    n_earlier = len(ax.collections)
    draw_cells(ax, layout, adata, values, title=title, scale=scale)
    dot_area = np.clip(_TOTAL_DOT_AREA / (n_panels * adata.n_obs), *_DOT_AREA_LIMITS)
    for dots in ax.collections[n_earlier:]:
        dots.set(sizes=[dot_area])

    for name, (x, y) in arrangement.corners.items():
        ax.annotate(canvas.shorten(name), (x, y), (0, 3), textcoords="offset points", size=7, parse_math=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.yaxis.set_inverted(True)
    ax.set_axis_off()
    return ax
