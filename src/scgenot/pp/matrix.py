"""One way to read any AnnData's values: dense, sparse or backed, in chunks, with features found by name."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples, not_found, warn
from scgenot._records import record
from scgenot.pp.names import find_features

COUNT_LAYERS = ("counts", "count", "raw_counts", "counts_raw", "umi", "umis", "raw")
KIND_NAMES = {
    "counts": "counts",
    "linear": "normalised values that are not logged",
    "log": "log-normalised values",
    "scaled": "scaled values with negatives",
}
#: Beyond this share of missing features, coordinates shrink visibly towards the average cell.
MOST_MISSING = 0.3
# Tens of megabytes.
_ENTRIES_A_CHUNK = 2**23
# A few hundred megabytes, and over a thousand cells a component.
_ENTRIES_TO_FIT = 25_000_000
_CELLS_TO_FIT = 50_000
# No logarithm of a count is larger, in base 2 or above.
_LARGEST_LOG = 30


def require_cells(adata: Any, name: str) -> AnnData:
    """Return `adata`, if it is an AnnData with cells."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"{name} must be an AnnData, not {type(adata).__name__}. Open files with sg.read(path).")
    if adata.n_obs == 0:
        raise ValueError(f"{name} is empty: it has no cells. Check the filter that produced it.")
    return adata


def unique_names(names: Any) -> pd.Index:
    """The names, with repeats numbered as ``var_names_make_unique`` would."""
    index = pd.Index(np.asarray(names, dtype=str), dtype=object)
    if index.is_unique:
        return index
    repeat = index.to_series().groupby(level=0).cumcount().to_numpy()
    return unique_names([f"{name}-{k}" if k else name for name, k in zip(index, repeat, strict=True)])


class Matrix:
    """The values of ``.X``, ``.raw`` or a layer. `label` is what messages call the object."""

    def __init__(self, adata: AnnData, layer: str = "X", label: str = "adata") -> None:
        self.adata, self.layer, self.label, self.n_obs = require_cells(adata, label), layer, label, adata.n_obs
        self.var = adata.var
        if layer == "X":
            self.values, self.where = adata.X, f"{label}.X"
        elif layer in adata.layers:
            self.values, self.where = adata.layers[layer], f"{label}.layers[{layer!r}]"
        elif layer == "raw" and adata.raw is not None:
            self.values, self.var, self.where = adata.raw.X, adata.raw.var, f"{label}.raw"
        else:
            raise not_found("The layer", layer, label, _layers(adata))
        if self.values is None or len(self.var) == 0:
            raise ValueError(f"{self.where} is empty: it has no features. Name a layer, or a key of .obsm to use.")
        if getattr(self.values, "format", "csr") != "csr":
            # Rows of a column-major matrix on disk cannot be read in pieces.
            self.values = (self.values if sparse.issparse(self.values) else self.values.to_memory()).tocsr()
        self.names = unique_names(self.var.index)

    @classmethod
    def choose(cls, adata: AnnData, layer: str | None = None, label: str = "adata", kind: str = "counts") -> "Matrix":
        """The named layer; or else the first of ``.X``, a layer of counts and ``.raw`` that holds `kind`, or ``.X``."""
        if layer is not None:
            return cls(adata, layer, label)
        available = _layers(require_cells(adata, label))
        names = [name for name in available if name == "X" or name.lower() in COUNT_LAYERS] or available[:1] or ["X"]
        first = cls(adata, names[0], label)
        others = (cls(adata, name, label) for name in names[1:])
        return first if first.kind == kind else next((other for other in others if other.kind == kind), first)

    def read(self, rows: slice | np.ndarray, *, dense: bool = False) -> Any:
        """A float32 copy of these rows, as CSR unless `dense`. An array of rows must be sorted."""
        part = self.values[rows]
        part = part.compute() if hasattr(part, "compute") else part
        if dense:
            part = np.array(part.toarray() if sparse.issparse(part) else part, dtype=np.float32)
        else:
            part = sparse.csr_array(part if sparse.issparse(part) else np.asarray(part, np.float32), dtype=np.float32)
            part = part.copy()
            part.sum_duplicates()
            part.eliminate_zeros()
        if not np.isfinite(part if dense else part.data).all():
            names = self.adata.obs_names[rows][~np.isfinite(part.sum(axis=1))]
            raise ValueError(
                f"{self.where} has NaN or infinite values in cells {examples(names)}. Remove or fill them."
            )
        return part

    def chunks(self, *, dense: bool = False) -> Iterator[Any]:
        """All rows, in order and in pieces of bounded size."""
        stored_dense = dense or getattr(self.values, "format", None) is None
        step = max(1, int(_ENTRIES_A_CHUNK / (len(self.names) if stored_dense else self._entries_a_cell)))
        for start in range(0, self.n_obs, step):
            yield self.read(slice(start, min(start + step, self.n_obs)), dense=dense)

    def survey(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, sparse.csr_array]:
        """As many of the cells `rows`, or of all cells, as a fit needs and memory allows: their numbers and values."""
        rows = np.arange(self.n_obs) if rows is None else np.sort(rows)
        size = int(np.clip(_ENTRIES_TO_FIT / self._entries_a_cell, 2000, _CELLS_TO_FIT))
        if len(rows) > size:
            rows = np.sort(np.random.default_rng(0).choice(rows, size, replace=False))
        pieces = np.array_split(rows, min(len(rows), 1 + len(rows) * len(self.names) // (4 * _ENTRIES_A_CHUNK)))
        return rows, sparse.vstack([self.read(piece) for piece in pieces], format="csr")

    @cached_property
    def kind(self) -> str:
        """A key of `KIND_NAMES`, judged from cells all over the matrix."""
        data = self.glimpse.data
        if len(data) and data.min() < 0:
            return "scaled"
        if np.array_equal(data, np.round(data)):
            return "counts"
        return "log" if data.max() <= _LARGEST_LOG else "linear"

    @cached_property
    def glimpse(self) -> sparse.csr_array:
        """A few cells from all over the matrix."""
        return self.read(np.linspace(0, self.n_obs - 1, min(self.n_obs, 256)).astype(int))

    @property
    def level(self) -> float:
        """For log values, a typical cell's total before the logarithm; otherwise 0."""
        return float(np.median(self.glimpse.expm1().sum(axis=1))) if self.kind == "log" else 0.0

    @property
    def _entries_a_cell(self) -> float:
        return max(1.0, self.glimpse.nnz / self.glimpse.shape[0])


def has_matrix(adata: AnnData) -> bool:
    """Whether the object has any values beside those in ``.obsm``."""
    return adata.n_vars > 0 and len(_layers(adata)) > 0


def _layers(adata: AnnData) -> list[str]:
    names = [name for name in adata.layers if name is not None]
    return ["X"] * (adata.isbacked or adata.X is not None) + names + ["raw"] * (adata.raw is not None)


@record("features")
class Features:
    """The features and the kind of values that something was fitted on, and how to find them in other cells."""

    names: np.ndarray
    kind: str
    layer: str | None
    level: float

    @classmethod
    def of(cls, matrix: Matrix) -> "Features":
        """The features of a training matrix."""
        chosen_by_rule = matrix.layer == "X" or matrix.layer.lower() in COUNT_LAYERS
        return cls(
            matrix.names.to_numpy(dtype=str), matrix.kind, None if chosen_by_rule else matrix.layer, matrix.level
        )

    def open(self, adata: AnnData, label: str = "adata", *, as_given: bool = False) -> "Aligned":
        """Find the training features in `adata`, and refuse cells that are normalised otherwise.

        Values that are used `as_given` may be an embedding, whose range says nothing about how it was made.
        """
        layer = self.layer if self.layer in _layers(require_cells(adata, label)) else None
        matrix = Matrix.choose(adata, layer, label, self.kind)
        kinds = {matrix.kind, self.kind}
        # A few cells may lack a negative value, or any value, by chance.
        by_chance = (matrix.n_obs < 10 and kinds == {"log", "scaled"}) or matrix.glimpse.nnz == 0
        if len(kinds) > 1 and not by_chance:
            mismatch = (
                f"{matrix.where} holds {KIND_NAMES[matrix.kind]}, but the training cells held {KIND_NAMES[self.kind]}. "
                "Give new cells as raw as the training cells were."
            )
            if not as_given and kinds != {"counts", "linear"}:
                raise ValueError(mismatch)
            if "counts" in kinds and matrix.n_obs >= 10:
                warn(mismatch)
        if (
            not as_given
            and matrix.n_obs >= 10
            and min(matrix.level, self.level) > 0
            and not 0.5 < matrix.level / self.level < 2
        ):
            warn(
                f"{matrix.where} seems normalised otherwise than the training cells: before the logarithm a "
                "cell sums to "
                f"about {matrix.level:,.0f}, not {self.level:,.0f}. Use the same target sum and logarithm, or "
                "fit on counts."
            )
        return Aligned(matrix, self._positions(matrix))

    def _positions(self, matrix: Matrix) -> np.ndarray:
        positions = find_features(self.names, matrix.names, matrix.var)
        missing = self.names[positions < 0]
        share = len(missing) / len(self.names)
        lacks = f"{matrix.label} lacks {len(missing):,} of the {len(self.names):,} training features ({share:.1%})"
        if share > MOST_MISSING:
            raise ValueError(
                f"{lacks}, such as {examples(missing, 3)}; its own are {examples(matrix.names[:3])}. "
                "Give cells of the same assay with the same feature names, or fit on the features that both have."
            )
        if len(missing):
            warn(f"{lacks}, such as {examples(missing, 3)}. They count as average, which makes predictions less sure.")
        return positions


@dataclass(frozen=True)
class Aligned:
    """A matrix seen through the training features. `positions` holds their columns, and -1 for a missing one."""

    matrix: Matrix
    positions: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """Which training features the matrix has."""
        return self.positions >= 0

    def chunks(self) -> Iterator[sparse.csr_array]:
        """All rows in pieces, with the training features as columns and zeros for the missing ones."""
        n, wanted = len(self.matrix.names), np.flatnonzero(self.present)
        same = np.array_equal(self.positions, np.arange(n))
        shape = (n, len(self.positions))
        picker = sparse.csr_array((np.ones(len(wanted), np.float32), (self.positions[wanted], wanted)), shape=shape)
        for chunk in self.matrix.chunks():
            yield chunk if same else chunk @ picker

    def apply(self, function: Callable[[sparse.csr_array], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that `function` gives for all chunks, and which cells have no value at all."""
        parts = [(function(chunk), np.diff(chunk.indptr) == 0) for chunk in self.chunks()]
        return np.vstack([part[0] for part in parts], dtype=np.float32), np.concatenate([part[1] for part in parts])
