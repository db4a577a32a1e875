"""What each instrument calls its files and their columns."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Platform:
    """The layout of one instrument's output."""

    name: str
    #: Patterns of the names of the counts, the preferred first.
    counts: tuple[str, ...]
    #: The pattern of the name of the table of cells, and an example for messages.
    cells: str
    cells_example: str
    #: The columns that name a cell, joined by an underscore. If there is just one, it may be called otherwise in a
    #: file, and is then the first.
    name_columns: tuple[str, ...]
    #: The columns of the table of cells that hold x and y.
    position_columns: tuple[str, str]
    #: The columns of a table of cells that has no header.
    unnamed_columns: tuple[str, ...] = ()


SPACE_RANGER = Platform(
    name="Space Ranger",
    counts=("filtered_feature_bc_matrix", "raw_feature_bc_matrix", "(?<!bc_)matrix$"),
    cells="tissue_positions(_list)?",
    cells_example="spatial/tissue_positions.csv",
    name_columns=("barcode",),
    # The image's columns run along x.
    position_columns=("pxl_col_in_fullres", "pxl_row_in_fullres"),
    unnamed_columns=("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"),
)
XENIUM = Platform(
    name="Xenium",
    counts=("cell_feature_matrix",),
    cells="cells$",
    cells_example="cells.csv.gz",
    name_columns=("cell_id",),
    position_columns=("x_centroid", "y_centroid"),
)
MERSCOPE = Platform(
    name="MERSCOPE",
    counts=("cell_by_gene",),
    cells="cell_metadata",
    cells_example="cell_metadata.csv",
    name_columns=("EntityID",),
    position_columns=("center_x", "center_y"),
)
COSMX = Platform(
    name="CosMx",
    counts=("exprMat_file",),
    cells="metadata_file",
    cells_example="metadata_file.csv",
    # Cells are numbered anew in each field of view. squidpy and spatialdata-io join the two in this order.
    name_columns=("cell_ID", "fov"),
    # The local positions start anew in each field of view too.
    position_columns=("CenterX_global_px", "CenterY_global_px"),
)
