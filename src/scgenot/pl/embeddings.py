"""Cells as points."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from scgenot._keys import Keys
from scgenot._labels import as_labels


def translation(
    source: AnnData, target: AnnData, *, color: str = "genot_label", key: str = "genot", ax: Axes | None = None
) -> Axes:
    """Draw translated cells, coloured by a column of ``.obs``, over the target's cells in grey. Nothing is written."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots()[1]
    ours, theirs = (np.asarray(adata.obsm[Keys(key).coordinates])[:, :2] for adata in (source, target))
    ax.scatter(theirs[:, 0], theirs[:, 1], s=8, color="0.85", linewidths=0, label="target cells")
    values: Any = source.obs[color]
    if pd.api.types.is_float_dtype(values):
        ax.figure.colorbar(ax.scatter(ours[:, 0], ours[:, 1], s=10, c=values, linewidths=0), ax=ax)
    else:
        labels = as_labels(values)
        for name in labels.categories:
            ax.scatter(ours[labels == name, 0], ours[labels == name, 1], s=10, linewidths=0, label=name.replace("$", r"\$"))
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set(
        title=color.replace("$", r"\$"), xlabel="target dimension 1", ylabel="target dimension 2", xticks=[], yticks=[]
    )
    return ax
