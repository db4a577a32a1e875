"""The table of a SpatialData's zarr store."""

from importlib.util import find_spec
from pathlib import Path

from anndata import AnnData

from scgenot._messages import examples, warn
from scgenot.io.containers import is_zarr, read_container
from scgenot.pp.spatial_data import annotates_elements, centroids

# The groups of a store, one for each kind of element.
_ELEMENT_GROUPS = ("tables", "shapes", "labels", "points", "images")


def find_table(path: Path) -> Path | None:
    """The folder of the table, if `path` is a SpatialData's store or one of its tables."""
    if not is_zarr(path):
        return None
    path = path.absolute()
    if path.parent.name == "tables" and is_zarr(path.parent):
        return path
    if not any(is_zarr(path / group) for group in _ELEMENT_GROUPS):
        return None

    tables = sorted(table for table in path.glob("tables/*") if is_zarr(table))
    if not tables:
        raise ValueError(f"{path.name} is a SpatialData without a table of counts. Make one with its aggregate method.")
    if len(tables) > 1:
        raise ValueError(
            f"{path.name} holds several tables: {examples(table.name for table in tables)}. "
            f"Give the folder of one, such as {tables[0]}."
        )
    return tables[0]


def read_store_table(path: Path, *, backed: bool) -> AnnData:
    """Read a table. Only if it has no positions is spatialdata imported, for the centroids of what it annotates."""
    table = read_container(path, backed=backed)
    if "spatial" in table.obsm or not annotates_elements(table):
        return table

    store = path.parent.parent
    if find_spec("spatialdata") is None:
        warn(
            f"The table of {store.name} has no .obsm['spatial']. To take positions from its shapes or labels, "
            "install spatialdata (pip install 'scgenot[spatial]') and read it again."
        )
        return table

    import spatialdata

    elements = spatialdata.read_zarr(store, selection=("shapes", "labels", "points"))
    try:
        table.obsm["spatial"] = centroids(elements, table, f"The table of {store.name}")
    except ValueError as error:
        warn(f"{error} It is read without positions.")
    return table
