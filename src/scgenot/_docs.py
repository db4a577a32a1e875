"""Docstrings that share the description of an option, so that it is written once."""

import inspect
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_SHARED = {
    "results": "adata\n    Cells that hold results.",
    "drawn": "The Axes. Nothing is written.",
    "rng": "rng\n    A seed or a generator.",
    "adata": "adata\n    Any cells of the training assay, as raw as the training cells were. By default those.",
    "cells": """adata
    Any cells of the training assay, as raw as the training cells were; by default those. A model of peaks also takes
    the path of a fragments file.""",
    "n_samples": "n_samples\n    Partners drawn for each cell.",
    "key_added": "key_added\n    What stands for ``genot`` in the names of the slots that are written.",
    "key": "key\n    The ``key_added`` of the results.",
    "ax": "ax\n    Where to draw. By default in a new figure.",
    "basis": """basis
    A key of ``.obsm``, or an array of positions. By default a UMAP if there is one, and else the first two components.
    ``"umap"`` computes one if there is none.""",
    "translation": """>>> import scgenot as sg
>>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
>>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
>>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")""",
    "time_course": """>>> import scgenot as sg
>>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
>>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")""",
    "screen": """>>> import scgenot as sg
>>> adata = sg.datasets.simulate_screen(900, n_drugs=2, doses=(1, 10), n_genes=60)
>>> problem = sg.tl.perturb(adata, "drug", "DMSO", dose_key="dose", label_key="cell_type")""",
    "replicated_screen": """>>> import scgenot as sg
>>> adata = sg.datasets.simulate_screen(900, n_drugs=1, doses=(10,), n_genes=60, n_donors=4)
>>> problem = sg.tl.perturb(adata, "drug", "DMSO", replicate_key="donor", label_key="cell_type")""",
    "replicate": """replicate
    Only this replicate, against its own controls if it has some. Its cells then are the unit.""",
    "arrays": """>>> import numpy as np, scgenot as sg
>>> x, y = np.random.default_rng(0).normal(size=(2, 300, 2))""",
    "treatment": """perturbation
    A measured one, a row of ``descriptors``, or a combination such as ``"A+B"``. By default the strongest.
dose
    It may lie between the measured ones. By default the highest.""",
    "by_label": """source, target
    An earlier and a later time point.
label_key
    The column of labels. By default that of the fit.
replicate_key
    The column of replicates, which are then the unit of the intervals. By default that of the fit.""",
    "journey": """source
    The time of the cells, if not their own.
target
    The time to reach, through every step on the way. By default the next.""",
}


def documented(**parts: object) -> Callable[[T], T]:
    """Replace each line ``{name}`` of a docstring by a shared entry, or by the Parameters of the object `name`."""
    entries = _SHARED | {
        name: (inspect.getdoc(part) or "").partition("Parameters\n----------\n")[2].partition("\n\n")[0]
        for name, part in parts.items()
    }

    def fill(function: T) -> T:
        lines = inspect.cleandoc(function.__doc__ or "").splitlines()
        function.__doc__ = "\n".join(
            entries[line[1:-1]] if line[1:-1].isidentifier() and line[0] == "{" else line for line in lines
        )
        return function

    return fill
