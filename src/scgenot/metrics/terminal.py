"""Terminal state identification, through CellRank."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._checks import as_count, same_rows
from scgenot._labels import as_labels, as_list, label_text
from scgenot._messages import ConvergenceError, import_extra, logger, not_found, progress


@dataclass(frozen=True)
class Identification:
    """The score, the states found for each number of macrostates, and the cells of the best macrostates."""

    score: float
    curve: dict[str, np.ndarray]
    macrostates: pd.Categorical


def import_cellrank() -> Any:
    """CellRank, or an error that says how to install it."""
    return import_extra("cellrank", "cellrank")


def tsi(transitions: Any, labels: Any, terminal_states: Sequence[Any], *, n_macrostates: int = 15) -> float:
    """Terminal state identification: 1 if each added macrostate is another known terminal state, until all are found.

    With f(n) the number of the m terminal states among n macrostates, it is Σ f(n) / Σ min(n, m).

    Parameters
    ----------
    transitions
        A CellRank kernel, or a matrix whose rows sum to 1.
    labels
        The cells' labels or, with a kernel, their column. A macrostate takes the commonest label of its cells.
    terminal_states
        The labels of the known ones.
    n_macrostates
        The most to try.

    Returns
    -------
    The score. Nothing is written.

    Examples
    --------
    >>> import numpy as np, scgenot as sg
    >>> chain = np.kron([[0.99, 0.01], [0.02, 0.98]], np.full((40, 40), 1 / 40))
    >>> sg.metrics.tsi(chain, np.repeat(["a", "b"], 40), ["a", "b"], n_macrostates=2)
    1.0
    """
    if hasattr(transitions, "transition_matrix"):
        labels = transitions.adata.obs[labels] if isinstance(labels, str) else labels
        transitions = transitions.transition_matrix
    return identify(sparse.csr_matrix(transitions), as_labels(labels), terminal_states, n_macrostates).score


def identify(transitions: Any, labels: pd.Categorical, terminal_states: Sequence[Any], most: int) -> Identification:
    """Add macrostates until all terminal states are found, after which all are taken to stay found."""
    from anndata import AnnData

    cellrank, most = import_cellrank(), as_count(most, "n_macrostates")
    wanted = set(map(label_text, as_list(terminal_states)))
    for state in sorted(wanted - set(labels.categories)) if wanted else [None]:
        raise not_found("The terminal state", state, "the labels", labels.categories)
    cells = AnnData(sparse.csr_matrix((transitions.shape[0], 1), dtype=np.float32))
    same_rows(labels, cells, "labels", "transitions")
    counts: list[int] = []
    best = None
    with _hushed(cellrank), progress(most, "Finding macrostates") as bar:
        estimator = cellrank.estimators.GPCCA(cellrank.kernels.PrecomputedKernel(transitions, adata=cells))
        estimator.compute_schur(n_components=min(most + 1, cells.n_obs - 1))
        for n in range(1, most + 1):
            states = None if counts and counts[-1] == len(wanted) else _macrostates(estimator, n, labels)
            counts.append((counts or [0])[-1] if states is None else len(wanted & set(states[1])))
            if states is not None and (best is None or counts[-1] > max(counts[:-1])):
                best = states[0]
            bar.update()
    if best is None:
        raise ConvergenceError("CellRank found no macrostates. Raise n_macrostates, or give more cells.")
    sizes = np.arange(1, most + 1)
    curve = {"n_macrostates": sizes, "found": np.array(counts), "best": np.minimum(sizes, len(wanted))}
    return Identification(float(curve["found"].sum() / curve["best"].sum()), curve, best)


@contextmanager
def _hushed(cellrank: Any) -> Iterator[None]:
    """Hide CellRank's notes on each split. Release 2.0 has a setting for that, and later ones a logger."""
    older, notes = hasattr(cellrank.settings, "verbosity"), logging.getLogger("cellrank")
    before = cellrank.settings.verbosity if older else notes.level
    set_level = partial(setattr, cellrank.settings, "verbosity") if older else notes.setLevel
    # pyGPCCA logs to the root logger, which gives itself a handler for good if it has none.
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        set_level(0 if older else logging.ERROR)
        try:
            yield
        finally:
            set_level(before)
            logging.root.removeHandler(placeholder)


def _macrostates(estimator: Any, n: int, labels: pd.Categorical) -> tuple[pd.Categorical, list[str]] | None:
    """The cells of `n` macrostates and each one's label, or `None` if there is no such split.

    The naming is ours, because CellRank's cuts labels at their first underscore.
    """
    try:
        estimator.compute_macrostates(n_states=n, n_cells=int(np.clip(len(labels) // (2 * n), 1, 30)))
    except (ValueError, RuntimeError, np.linalg.LinAlgError) as error:
        logger.debug("No split into %d macrostates: %s", n, error)
        return None
    states = estimator.macrostates.cat.remove_unused_categories().array
    if len(states.categories) > n:
        return None
    found = [str(labels[states.codes == code].value_counts().idxmax()) for code in range(len(states.categories))]
    names = [f"{name} ({found[:i].count(name) + 1})" if found.count(name) > 1 else name for i, name in enumerate(found)]
    return pd.Categorical.from_codes(states.codes, names), found
