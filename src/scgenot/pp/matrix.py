"""One way to read the values of any AnnData, in chunks: dense, sparse or on disk."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples, not_found
from scgenot.core.parallel import map_in_processes
from scgenot.pp.cells import as_frame, require_cells, unique_names, with_real_names
from scgenot.pp.value_kinds import KIND_NAMES, Kind, kind_of, split_by_integer_values

#: The names of layers in which counts are looked for.
COUNT_LAYERS = ("counts", "count", "raw_counts", "counts_raw", "umi", "umis", "raw")
#: The most cells that a representation is fitted on: over a thousand for each component.
MAX_CELLS_TO_FIT = 50_000

# A fit takes fewer cells if they would have more stored values than this, which is a few hundred megabytes.
_MAX_ENTRIES_TO_FIT = 25_000_000
_MIN_CELLS_TO_FIT = 2000
# Tens of megabytes for each core.
_ENTRIES_PER_CHUNK = 2**21
# A subsample is read in pieces, each of which may pass through a dense array of this size.
_DENSE_ENTRIES_PER_PIECE = 2**25
_PREVIEW_CELLS = 256
# Rows are read as one range if that is at most this many times as long.
_MAX_SPAN_PER_ROW = 2

# A matrix mixes counts with transformed values if each is in more than this fraction of the cells.
_MIN_MIXED_FRACTION = 0.03
# A column of .obs names samples, and not single cells, if it has at least this many cells to a value.
_MIN_CELLS_PER_SAMPLE = 3


class Matrix:
    """The values of ``.X``, ``.raw`` or a layer.

    Attributes
    ----------
    label, where
        What messages call the object, as in ``adata``, and the matrix, as in ``adata.X``.
    values
        The stored matrix. Use :meth:`read`, :meth:`chunks` or :meth:`subsample` to get its rows.
    var, names
        The table of the features, and their names made unique.
    asked
        Whether the user named the layer.
    """

    def __init__(self, adata: AnnData, layer: str = "X", label: str = "adata") -> None:
        self.adata = require_cells(adata, label)
        self.layer = layer
        self.label = label
        self.n_obs = adata.n_obs
        self.asked = False

        values, var, self.where = _find_layer(adata, layer, label)
        if values is None or len(var) == 0:
            raise ValueError(f"{self.where} is empty: it has no features. Name a layer, or a key of .obsm to use.")
        self.values = _row_major(values)
        self.var = with_real_names(as_frame(var))
        self.names = unique_names(self.var.index)
        # From the stored features to those of `var`, if they differ.
        self._mapping: sparse.csr_array | None = None

    @classmethod
    def choose(
        cls,
        adata: AnnData,
        layer: str | None = None,
        label: str = "adata",
        kind: str = "counts",
    ) -> "Matrix":
        """Open the named layer, or else look for values of this `kind`.

        ``.X``, layers named like counts and ``.raw`` are searched. If none has such values, the first is used.
        """
        if layer is not None:
            matrix = cls(adata, layer, label)
            matrix.asked = True
            return matrix

        available = layers_of(require_cells(adata, label))
        candidates = [name for name in available if name == "X" or name.lower() in COUNT_LAYERS]
        first_name, *other_names = candidates or available[:1] or ["X"]
        first = cls(adata, first_name, label)
        if first.kind == kind:
            return first
        for name in other_names:
            matrix = cls(adata, name, label)
            if matrix.kind == kind:
                return matrix
        return first

    def map_features(self, mapping: sparse.csr_array, var: pd.DataFrame) -> "Matrix":
        """The same cells with the features `var`, whose values are ``values @ mapping``. Nothing is read yet."""
        mapped = copy.copy(self)
        mapped.var = var
        mapped.names = unique_names(var.index)
        mapped.kind = self.kind
        mapped._mapping = mapping if self._mapping is None else self._mapping @ mapping
        # The cached cells have the old features.
        vars(mapped).pop("preview", None)
        return mapped

    def select_features(self, mask: np.ndarray) -> "Matrix":
        """The same cells with only the features in `mask`."""
        identity = sparse.eye_array(len(mask), dtype=np.float32, format="csr")
        return self.map_features(identity[:, mask], self.var[mask])

    def read(self, rows: slice | np.ndarray, *, dense: bool = False) -> Any:
        """A float32 copy of these rows, as CSR unless `dense`. An array of rows must be sorted."""
        values = self._stored_rows(rows)
        if hasattr(values, "compute"):
            values = values.compute()

        if dense:
            if sparse.issparse(values):
                values = values.toarray()
            values = np.array(values, dtype=np.float32)
        else:
            if not sparse.issparse(values):
                values = np.asarray(values, np.float32)
            values = sparse.csr_array(values, dtype=np.float32)
            # The next steps work in place, and must not touch the user's matrix.
            values = values.copy()
            values.sum_duplicates()
            values.eliminate_zeros()

        if not np.isfinite(values if dense else values.data).all():
            is_invalid = ~np.isfinite(values.sum(axis=1))
            cells = examples(self.adata.obs_names[rows][is_invalid])
            raise ValueError(f"{self.where} has NaN or infinite values in cells {cells}. Remove or fill them.")
        if self._mapping is None:
            return values
        return values @ self._mapping

    def _stored_rows(self, rows: slice | np.ndarray) -> Any:
        """From a file, rows that lie close together are read faster with those between them than one by one."""
        is_in_file = self.adata.isbacked and not (sparse.issparse(self.values) or isinstance(self.values, np.ndarray))
        if is_in_file and isinstance(rows, np.ndarray) and len(rows) > 0:
            first = int(rows.min())
            last = int(rows.max())
            if last - first < _MAX_SPAN_PER_ROW * len(rows):
                return self.values[first : last + 1][rows - first]
        return self.values[rows]

    def chunks(self, *, dense: bool = False) -> Iterator[Any]:
        """Yield all rows in order, in chunks of bounded size."""
        for rows in self._chunk_rows(dense):
            yield self.read(rows, dense=dense)

    def map_chunks(self, function: Callable[[sparse.csr_array], list[np.ndarray]]) -> list[np.ndarray]:
        """Read the chunks on all cores and processes, and join each of the arrays that `function` gives for them."""
        chunk_rows = self._chunk_rows(dense=False)
        results = map_in_processes(lambda rows: function(self.read(rows)), chunk_rows)
        # Each part is copied at once. Kept, it would stop the memory of its thread's chunks from being returned.
        joined: list[np.ndarray] = []
        for rows, parts in zip(chunk_rows, results, strict=True):
            if not joined:
                joined = [np.empty((self.n_obs, *part.shape[1:]), part.dtype) for part in parts]
            for array, part in zip(joined, parts, strict=True):
                array[rows] = part
        return joined

    def _chunk_rows(self, dense: bool) -> list[slice]:
        is_stored_dense = getattr(self.values, "format", None) is None
        if dense or is_stored_dense:
            entries_per_cell = self.values.shape[1]
        else:
            entries_per_cell = self._nonzeros_per_cell
        chunk_size = max(1, int(_ENTRIES_PER_CHUNK / entries_per_cell))
        return [slice(start, min(start + chunk_size, self.n_obs)) for start in range(0, self.n_obs, chunk_size)]

    def subsample(
        self,
        rows: np.ndarray | None = None,
        most: int = MAX_CELLS_TO_FIT,
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Draw up to `most` of the cells `rows`, by default of all, and fewer if they would take too much memory.

        Returns
        -------
        The sorted rows of the cells, which are the same in every call, and their values.
        """
        rows = np.arange(self.n_obs) if rows is None else np.sort(rows)
        n_within_memory = int(_MAX_ENTRIES_TO_FIT / self._nonzeros_per_cell)
        size = min(most, max(_MIN_CELLS_TO_FIT, n_within_memory))
        if len(rows) > size:
            rng = np.random.default_rng(0)
            rows = np.sort(rng.choice(rows, size, replace=False))

        n_dense_entries = len(rows) * self.values.shape[1]
        n_pieces = min(len(rows), 1 + n_dense_entries // _DENSE_ENTRIES_PER_PIECE)
        pieces = [self.read(piece) for piece in np.array_split(rows, n_pieces)]
        return rows, sparse.vstack(pieces, format="csr")

    @cached_property
    def preview(self) -> sparse.csr_array:
        """The values of a few cells from all over the matrix."""
        return self.read(self._preview_rows)

    @property
    def _preview_rows(self) -> np.ndarray:
        # Random rows, since evenly spaced ones can miss a sample if merged samples alternate.
        rng = np.random.default_rng(0)
        size = min(self.n_obs, _PREVIEW_CELLS)
        return np.sort(rng.choice(self.n_obs, size, replace=False))

    @property
    def _nonzeros_per_cell(self) -> float:
        return max(1.0, self.preview.nnz / self.preview.shape[0])

    @cached_property
    def kind(self) -> Kind:
        """The kind of values, judged from cells all over the matrix, which must agree."""
        self._refuse_mixed_kinds()
        return kind_of(self.preview)

    def _refuse_mixed_kinds(self) -> None:
        holds_counts, is_transformed = split_by_integer_values(self.preview)
        if min(holds_counts.mean(), is_transformed.mean()) <= _MIN_MIXED_FRACTION:
            return
        other_kind = kind_of(self.preview[is_transformed])
        if other_kind not in ("log", "scaled"):
            return
        count_rows = self._preview_rows[holds_counts]
        transformed_rows = self._preview_rows[is_transformed]
        count_cells = self._describe_cells(count_rows, other_rows=transformed_rows)
        transformed_cells = self._describe_cells(transformed_rows, other_rows=count_rows)
        raise ValueError(
            f"{self.where} mixes counts, in {count_cells}, "
            f"with {KIND_NAMES[other_kind]}, in {transformed_cells}. "
            "Merge the counts of all samples, or normalise them all alike."
        )

    def _describe_cells(self, rows: np.ndarray, other_rows: np.ndarray) -> str:
        """Name some cells for a message: by a column of ``.obs`` that tells them from the others, if one does."""
        for key, column in self.adata.obs.items():
            samples = set(column.iloc[rows].astype(str))
            other_samples = set(column.iloc[other_rows].astype(str))
            names_samples = len(samples) <= len(rows) / _MIN_CELLS_PER_SAMPLE
            if names_samples and samples.isdisjoint(other_samples):
                return f"{examples(sorted(samples))} of obs[{key!r}]"
        return f"cells such as {examples(self.adata.obs_names[rows[:2]])}"


def _find_layer(adata: AnnData, layer: str, label: str) -> tuple[Any, pd.DataFrame, str]:
    """A layer's values, the table of its features, and what messages call it."""
    if layer == "X":
        return adata.X, adata.var, f"{label}.X"
    if layer in adata.layers:
        return adata.layers[layer], adata.var, f"{label}.layers[{layer!r}]"
    if layer == "raw" and adata.raw is not None:
        return adata.raw.X, adata.raw.var, f"{label}.raw"
    raise not_found("The layer", layer, label, layers_of(adata))


def _row_major(values: Any) -> Any:
    """Convert a sparse matrix of another format to CSR, and leave anything else as it is."""
    if getattr(values, "format", "csr") == "csr":
        return values
    if not sparse.issparse(values):
        # The rows of a column-major matrix on disk cannot be read in pieces.
        values = values.to_memory()
    return values.tocsr()


def has_matrix(adata: AnnData) -> bool:
    """Whether the object has any values besides those in ``.obsm``."""
    return adata.n_vars > 0 and len(layers_of(adata)) > 0


def layers_of(adata: AnnData) -> list[str]:
    """The names that can be given as `layer`."""
    names = []
    if adata.isbacked or adata.X is not None:
        names.append("X")
    # anndata 0.13 lists .X as the layer None.
    names.extend(name for name in adata.layers if name is not None)
    if adata.raw is not None:
        names.append("raw")
    return names
