"""Writing results into an AnnData: all of them or none, and only what ``write_h5ad`` can save."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from scgenot._keys import COLUMNS, TABLES, Keys, storable_name
from scgenot._validation import Seed, as_count, as_generator
from scgenot.pp.cells import make_writable

# Entries of ``.uns`` to which each call adds its own part.
_CUMULATIVE = ("metrics", "transitions", "transition_tables")


@dataclass
class Slots:
    """Results for the cells of one AnnData, under their names without ``key_added``."""

    #: The conditional means, for ``.obsm``.
    coordinates: np.ndarray | None = None
    #: Columns of ``.obs``.
    columns: dict[str, Any] = field(default_factory=dict)
    #: Data frames of ``.obsm``, each as its values and the names of its columns.
    tables: dict[str, tuple[np.ndarray, Any]] = field(default_factory=dict)
    #: Entries of ``.uns``.
    record: dict[str, Any] = field(default_factory=dict)
    #: The cells' own coordinates, if they lie in the same space as the conditional means.
    start: np.ndarray | None = None
    #: Aligned positions. Another problem's results leave them in place, since they may be its input.
    positions: np.ndarray | None = None


class _Backup:
    """What an object held before it was written to."""

    def __init__(self, adata: AnnData) -> None:
        self.adata = adata
        self.obs = adata.obs.copy()
        self.obsm = dict(adata.obsm)
        self.uns = dict(adata.uns)

    def restore(self) -> None:
        self.adata.obs = self.obs
        self.adata.obsm = self.obsm
        self.adata.uns = self.uns


def storable(value: Any) -> Any:
    """A copy for ``.uns``, without the tuples, slashes in keys and `None` that some anndata releases cannot write."""
    if isinstance(value, Mapping):
        present = {str(key): item for key, item in value.items() if item is not None}
        return {storable_name(key): storable(item) for key, item in present.items()}
    if isinstance(value, pd.DataFrame):
        renamed = value.rename(columns=lambda name: storable_name(str(name)))
        return renamed.rename_axis(index=None, columns=None)
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        array = np.array(value)
        if array.dtype.kind == "U":
            return array.astype(object)
        return array
    if isinstance(value, float):
        # It may be of a subclass, which anndata does not know.
        return float(value)
    return value


def check_prediction(n_samples: int, key_added: str, rng: Seed) -> np.random.Generator:
    """Refuse options of ``predict`` that cannot work, and return the generator."""
    as_count(n_samples, "n_samples", least=2)
    Keys(key_added)
    return as_generator(rng)


def write(key_added: str, *results: tuple[AnnData, Slots], replace: bool = True) -> None:
    """Write each object's slots. With `replace`, those of an earlier prediction go. On any failure all are restored."""
    keys = Keys(key_added)
    with warnings.catch_warnings():
        # A view becomes an object of its own, as with any scanpy tool. Repeated barcodes are the user's own choice.
        warnings.simplefilter("ignore", ImplicitModificationWarning)
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")

        backups = [_Backup(make_writable(adata, "adata")) for adata, _ in results]
        try:
            for adata, slots in results:
                if adata.is_view:
                    adata.uns = dict(adata.uns)
                if replace:
                    _remove_earlier(adata, slots, keys)
                _write_cells(adata, slots, keys)
                _write_record(adata, slots.record, keys)
        except BaseException:
            for backup in backups:
                backup.restore()
            raise


def write_values(adata: AnnData, name: str, values: np.ndarray) -> None:
    """Write a column of ``.obs``, or a matrix of ``.obsm``, under the user's own name."""
    key = Keys(name).key
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImplicitModificationWarning)
        make_writable(adata, "adata")
        if values.ndim == 1:
            adata.obs[key] = values
        else:
            adata.obsm[key] = values


def _remove_earlier(adata: AnnData, slots: Slots, keys: Keys) -> None:
    """Remove what an earlier prediction left. A column that is written again keeps its place."""
    for slot in COLUMNS:
        if slot not in slots.columns and keys[slot] in adata.obs:
            del adata.obs[keys[slot]]
        adata.uns.pop(f"{keys[slot]}_colors", None)
    for slot in TABLES:
        adata.obsm.pop(keys[slot], None)
    adata.obsm.pop(keys.start, None)
    adata.uns.pop(keys.key, None)


def _write_cells(adata: AnnData, slots: Slots, keys: Keys) -> None:
    if slots.coordinates is not None:
        adata.obsm[keys.coordinates] = slots.coordinates
    if slots.start is not None:
        adata.obsm[keys.start] = slots.start
    if slots.positions is not None:
        adata.obsm[keys.positions] = slots.positions
    for slot, values in slots.columns.items():
        adata.obs[keys[slot]] = values
    for slot, (values, names) in slots.tables.items():
        columns = [storable_name(name) for name in names]
        adata.obsm[keys[slot]] = pd.DataFrame(values, index=adata.obs_names, columns=columns)


def _write_record(adata: AnnData, entries: dict[str, Any], keys: Keys) -> None:
    record = dict(adata.uns.get(keys.key, {}))
    for name, value in storable(entries).items():
        if name in _CUMULATIVE:
            record[name] = {**record.get(name, {}), **value}
        else:
            record[name] = value
    adata.uns[keys.key] = record
