"""The table of a SpatialData, with positions. spatialdata is imported only to compute centroids."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import label_text
from scgenot._messages import examples, import_extra, logger

# Where a table says which elements it annotates, and which of its columns name them and their instances.
_ANNOTATION_KEY = "spatialdata_attrs"
_DEFAULT_COORDINATE_SYSTEM = "global"


def slide_table(data: Any, label: str, spatial_key: str = "spatial") -> AnnData:
    """An AnnData as it is, or the one table of a SpatialData itself, so that results are written into it.

    A table without positions gets the centroids of what it annotates as ``.obsm[spatial_key]``. `label` is what
    messages call `data`.
    """
    if isinstance(data, AnnData):
        return data
    if not hasattr(data, "tables"):
        raise TypeError(
            f"{label} must be an AnnData or a SpatialData, not {type(data).__name__}. Open files with sg.read(path)."
        )

    names = list(data.tables)
    if not names:
        raise ValueError(f"{label} is a SpatialData without a table of counts. Make one with its aggregate method.")
    if len(names) > 1:
        raise ValueError(
            f"{label} holds several tables: {examples(names)}. Pass one of them, such as {label}.tables[{names[0]!r}]."
        )

    table = data.tables[names[0]]
    # Beside positions under the usual key, another key is a slip, which the reader of positions reports.
    if spatial_key not in table.obsm and "spatial" not in table.obsm:
        where = f"{label}.tables[{names[0]!r}]"
        table.obsm[spatial_key] = centroids(data, table, where)
        logger.info("%s had no positions, so the centroids of its elements are now its .obsm[%r].", where, spatial_key)
    return table


def annotates_elements(table: AnnData) -> bool:
    """Whether a table's rows are instances of a SpatialData's shapes, labels or points."""
    return bool(table.uns.get(_ANNOTATION_KEY, {}).get("region_key"))


def centroids(data: Any, table: AnnData, where: str) -> np.ndarray:
    """The centroid of the instance that each row of a `table` annotates. `where` is what messages call the table."""
    if not annotates_elements(table):
        raise _no_positions(where, "it annotates no shapes, labels or points")
    annotation = table.uns[_ANNOTATION_KEY]
    regions = table.obs[annotation["region_key"]].astype(str).to_numpy()
    instances = pd.Index(map(label_text, table.obs[annotation["instance_key"]]))

    parts = []
    for region in pd.unique(regions):
        rows = np.flatnonzero(regions == region)
        by_instance = _element_centroids(data, region, where)
        parts.append(by_instance.reindex(instances[rows]).set_axis(rows))
    positions: np.ndarray = pd.concat(parts).sort_index().to_numpy(np.float64)

    is_missing = np.isnan(positions).any(axis=1)
    if is_missing.any():
        cells = examples(table.obs_names[is_missing], 3)
        raise _no_positions(where, f"its elements give no centroid for {is_missing.sum():,} rows: {cells}")
    return positions


def _element_centroids(data: Any, name: str, where: str) -> pd.DataFrame:
    """The centroids of one element, by the names of its instances."""
    if name not in data:
        raise _no_positions(where, f"the element {name!r} that it annotates is not there")
    spatialdata = import_extra("spatialdata", "spatial")
    transformations = import_extra("spatialdata.transformations", "spatial")

    systems = list(transformations.get_transformation(data[name], get_all=True))
    if _DEFAULT_COORDINATE_SYSTEM in systems:
        systems = [_DEFAULT_COORDINATE_SYSTEM]
    if len(systems) > 1:
        raise _no_positions(where, f"the element {name!r} lies in several coordinate systems: {examples(systems)}")

    points = spatialdata.get_centroids(data[name], coordinate_system=systems[0]).compute()
    axes = [axis for axis in "xyz" if axis in points]
    return pd.DataFrame(points[axes].to_numpy(), index=pd.Index(map(label_text, points.index)), columns=axes)


def _no_positions(where: str, cause: str) -> ValueError:
    return ValueError(
        f"{where} has no positions, and {cause}. Give each row its x and y: table.obsm['spatial'] = "
        "table.obs[['x', 'y']].to_numpy(), or take them from spatialdata.get_centroids(element, coordinate_system)."
    )
