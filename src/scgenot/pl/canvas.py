"""What all plots share: axes, colours, legends, and text that stays text."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scgenot._labels import as_labels, label_text
from scgenot._messages import NotFoundError

# What fits beside a plot of the default size.
_LONGEST_NAME = 32
_LEGEND_ROWS, _MOST_IN_LEGEND = 20, 60
#: What a legend calls grey cells. The space keeps it apart from a label of the same name.
NO_VALUE = "no value "


def axes(ax: Axes | None, width: float = 6.5, height: float = 4.5) -> Axes:
    """The user's Axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def panels(ax: Axes, n_rows: int, n_columns: int, n_panels: int) -> list[Axes]:
    """Axes on a grid in the place of `ax`, which is itself the panel if there is only one."""
    if n_panels == 1:
        return [ax]
    place = ax.get_subplotspec()
    if place is None:
        raise ValueError("Several panels need an ax that is a subplot. Give one from plt.subplots, or none.")
    grid = place.subgridspec(n_rows, n_columns)
    ax.set_axis_off()
    return [ax.figure.add_subplot(grid[index]) for index in range(n_panels)]


def stored(adata: AnnData, key: str, *path: str, call: str) -> Any:
    """An entry of ``.uns[key]``, or an error that names the `call` that writes it."""
    node = adata.uns
    for name in (key, *path):
        if name not in node:
            raise NotFoundError(
                f"adata.uns has no {' > '.join(map(repr, (key, *path)))}. Call {call} first, or set key=."
            )
        node = node[name]
    return node


def short(name: Any) -> str:
    """A name that fits; its middle goes, since names tend to differ at their ends."""
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 13]}…{text[-12:]}"


def write(ax: Axes, title: str = "", x: str = "", y: str = "") -> Axes:
    """Label the plot. A dollar sign in a name is not mathematics."""
    for setter, text in ((ax.set_title, title), (ax.set_xlabel, x), (ax.set_ylabel, y)):
        setter(text, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def palette(column: str, names: Iterable[str], *owners: AnnData) -> dict[str, Any]:
    """A colour for each name: the user's own from ``.uns``, for this column or for the labels that it predicts."""
    chosen: dict[str, Any] = {}
    known: list[str] = []
    for adata in owners:
        record = adata.uns.get(column.removesuffix("_label"), {}) if column.endswith("_label") else {}
        # Defaults follow the order of all known labels, so that two plots of one data set agree.
        known += list(record.get("labels", []))
        for key in (key for key in (record.get("params", {}).get("label_key"), column) if key in adata.obs):
            known += list(as_labels(adata.obs[key]).categories)
            if hasattr(adata.obs[key], "cat"):
                labels = map(label_text, adata.obs[key].cat.categories)
                chosen = dict(zip(labels, adata.uns.get(f"{key}_colors", []), strict=False)) | chosen
    order = list(dict.fromkeys([*known, *names]))
    maps = ("tab10",) if len(order) <= 10 else ("tab20", "tab20b", "tab20c")
    colours = [
        colour
        for name in maps
        for colour in matplotlib.colormaps[name](np.r_[0:20:2, 1:20:2] if "20" in name else np.arange(10))
    ]
    return {name: tuple(colours[index % len(colours)]) for index, name in enumerate(order)} | chosen


def marker(colour: Any) -> Line2D:
    """A dot for a legend."""
    return Line2D([], [], marker="o", linestyle="", color=colour)


def legend(ax: Axes, colours: dict[str, Any]) -> None:
    """A legend beside the plot, in as many columns as it needs."""
    shown = dict(list(colours.items())[:_MOST_IN_LEGEND])
    handles = [marker(colour) for colour in shown.values()]
    more = f"{len(shown)} of {len(colours)}" if len(shown) < len(colours) else None
    layout = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-len(shown) // _LEGEND_ROWS) or 1}
    box = ax.legend(
        handles,
        map(short, shown),
        frameon=False,
        fontsize=9 if len(shown) <= 12 else 7,
        title=more,
        handletextpad=0.1,
        columnspacing=0.5,
        **layout,
    )  # type: ignore[call-overload]
    for text in box.get_texts():
        text.set_parse_math(False)


def name_points(ax: Axes, names: Iterable[str], x: np.ndarray, y: np.ndarray, most: int) -> None:
    """Name the first points, but for those whose name would run into an earlier one."""
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    named: list[tuple[float, float, int]] = []
    for name, across, up in zip(map(short, names), x, y, strict=True):
        if len(named) == most:
            break
        # A letter takes about a fiftieth of the plot's width, and a line a twentieth of its height.
        if all(abs(across - a) > width * (len(name) + n) / 100 or abs(up - u) > height / 20 for a, u, n in named):
            named.append((across, up, len(name)))
            ax.annotate(name, (across, up), (0, 3), textcoords="offset points", ha="center", size=8, parse_math=False)


def name_cells(ax: Axes, table: pd.DataFrame, size: float) -> None:
    """Write a table's names beside its image."""
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(table.shape[1]), map(short, table.columns), size=size, parse_math=False, **slanted)
    ax.set_yticks(range(len(table)), map(short, table.index), size=size, parse_math=False)


def heatmap(table: pd.DataFrame, ax: Axes | None, unit: str) -> Axes:
    """Shares from 0 to 1, with their values written in while there is room."""
    (n, m), room = table.shape, max(map(len, map(short, [*table.index, *table.columns]))) * 0.06
    ax, size = axes(ax, 3.5 + 0.22 * m + room, 2.2 + 0.22 * n + room), 9 if max(n, m) <= 15 else 6.5
    image = ax.imshow(table.to_numpy(), cmap="Blues", vmin=0, vmax=1, aspect="auto")
    name_cells(ax, table, size)
    for i, j in np.argwhere(table.to_numpy() >= 0.05) if max(n, m) <= 15 else []:
        ax.text(
            j,
            i,
            f"{table.iat[i, j]:.2f}",
            ha="center",
            va="center",
            size=7.5,
            color="w" if table.iat[i, j] > 0.55 else "k",
        )
    ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.7)
    return ax
