"""Where cells and spots lie: reading and checking positions, and finding neighbours on a slide."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree

from scgenot._labels import as_labels
from scgenot._messages import NotFoundError, examples, logger, not_found, warn
from scgenot.pp.matrix import Matrix, has_matrix
from scgenot.pp.obs import obs_column

#: What the one slide is called if there is no ``slide_key``.
ONLY_SLIDE = "slide"

# Where spatialdata-io and squidpy keep CosMx's positions on the whole slide.
_WHOLE_SLIDE_KEYS = ("global", "spatial_fov")
# Rounded centroids of a few cells may coincide. If more than this share do, the positions are wrong.
_MAX_REPEATED_SHARE = 0.01
# Where the tiles of an image overlap, a cell is recorded twice. Tiles overlap by less than this share.
_MAX_COPIED_SHARE = 0.25
# This many repeats are compared with the spots that they lie on.
_COMPARED_REPEATS = 100
# Positions lie on a line if they spread less than this across it, relative to their spread along it.
_MIN_RELATIVE_WIDTH = 1e-6
# Fewer spots always lie on a line.
_MIN_SPOTS_FOR_AREA = 3
# The median distance to a neighbour is known well enough from this many spots.
_SPACING_SPOTS = 5000


@dataclass(frozen=True, kw_only=True)
class Slides:
    """The position of each cell or spot, and the slide that it lies on."""

    #: Of shape (spots, 2) or (spots, 3), in the user's units.
    positions: np.ndarray
    #: Each spot's slide, as an index into `names`.
    codes: np.ndarray
    #: The slides, in the order of the user's categories.
    names: list[str]

    def rows(self, name: str) -> np.ndarray:
        """The rows of one slide's spots."""
        return np.flatnonzero(self.codes == self.names.index(name))

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        for name in self.names:
            yield name, self.rows(name)

    def neighbour_average(self, n_neighbours: int) -> sparse.csr_array:
        """The matrix, spots by spots, that averages over each spot's nearest other spots on its own slide.

        A spot that is alone on its slide is its own neighbour.
        """
        starts = []
        ends = []
        for _, rows in self:
            neighbours = _nearest_others(self.positions[rows], n_neighbours)
            starts.append(np.repeat(rows, neighbours.shape[1]))
            ends.append(rows[neighbours].ravel())
        start = np.concatenate(starts)
        end = np.concatenate(ends)
        n_spots = len(self.codes)
        weights = 1 / np.bincount(start, minlength=n_spots).astype(np.float32)
        return sparse.csr_array((weights[start], (start, end)), shape=(n_spots, n_spots))


def read_slides(adata: AnnData, spatial_key: str, slide_key: str | None, label: str = "adata") -> Slides:
    """Read the positions in ``.obsm[spatial_key]``, and refuse those that are missing, repeated or constant."""
    positions = read_positions(adata, spatial_key, label)
    codes, names = _read_slide_names(adata, slide_key, label)
    if spatial_key == "spatial" and slide_key is None:
        _warn_of_local_positions(adata, label)
    slides = Slides(positions=positions, codes=codes, names=names)
    for name, rows in slides:
        where = f"{label}.obsm[{spatial_key!r}]"
        if slide_key is not None:
            where += f" on the slide {name!r}"
        _check_spread(positions[rows], where)
        _check_repeats(adata, rows, positions[rows], where, has_slide_key=slide_key is not None)
    return slides


def read_positions(adata: AnnData, spatial_key: str, label: str = "adata") -> np.ndarray:
    """A copy of ``.obsm[spatial_key]``, as finite numbers in two or three columns."""
    if spatial_key not in adata.obsm:
        error = not_found("The spatial_key", spatial_key, f"{label}.obsm", adata.obsm)
        raise NotFoundError(
            f"{error} Positions are needed. If they are columns of .obs, set "
            f"{label}.obsm[{spatial_key!r}] = {label}.obs[['x', 'y']].to_numpy()."
        )
    where = f"{label}.obsm[{spatial_key!r}]"
    stored = adata.obsm[spatial_key]
    if sparse.issparse(stored):
        stored = stored.toarray()
    if isinstance(stored, pd.DataFrame):
        stored = stored.to_numpy(na_value=np.nan)
    try:
        positions = np.array(stored, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} holds something other than numbers. Keep only the x and y of each spot.") from error

    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        raise ValueError(f"{where} has the shape {positions.shape}. Positions need two or three columns: x, y and z.")
    is_missing = ~np.isfinite(positions).all(axis=1)
    if is_missing.any():
        spots = examples(adata.obs_names[is_missing])
        raise ValueError(
            f"{where} has missing positions (NaN or infinite) for {is_missing.sum():,} spots: {spots}. "
            "Remove these spots, or fill in their positions."
        )
    return positions


def spacing(positions: np.ndarray) -> float:
    """The median distance from a spot of one slide to its nearest neighbour. Spots at one position count once."""
    positions = pd.DataFrame(positions).drop_duplicates().to_numpy()
    step = max(1, len(positions) // _SPACING_SPOTS)
    distances, _ = KDTree(positions).query(positions[::step], [2])
    return float(np.median(distances))


def _nearest_others(positions: np.ndarray, n_neighbours: int) -> np.ndarray:
    if len(positions) == 1:
        return np.zeros((1, 1), np.int64)
    last_rank = min(n_neighbours + 1, len(positions))
    _, indices = KDTree(positions).query(positions, list(range(1, last_rank + 1)), workers=-1)
    # Among spots at one position, a spot itself need not come first.
    is_itself = indices == np.arange(len(positions))[:, None]
    return np.asarray(np.where(is_itself, indices[:, :1], indices)[:, 1:])


def _read_slide_names(adata: AnnData, slide_key: str | None, label: str) -> tuple[np.ndarray, list[str]]:
    if slide_key is None:
        return np.zeros(adata.n_obs, np.int64), [ONLY_SLIDE]
    labels = as_labels(obs_column(adata, slide_key, "slide_key", label))
    is_missing = labels.codes < 0
    if is_missing.any():
        spots = examples(adata.obs_names[is_missing])
        raise ValueError(
            f"{label}.obs[{slide_key!r}] names no slide for {is_missing.sum():,} spots: {spots}. "
            "Remove these spots, or name their slide."
        )
    return np.asarray(labels.codes, np.int64), labels.categories.tolist()


def _warn_of_local_positions(adata: AnnData, label: str) -> None:
    """Warn if positions may start anew in each field of view, which would pile these on top of each other."""
    for key in _WHOLE_SLIDE_KEYS:
        if key in adata.obsm and "fov" in adata.obs and not np.array_equal(adata.obsm[key], adata.obsm["spatial"]):
            warn(
                f"{label}.obsm['spatial'] may hold positions within each field of view, as other readers of CosMx "
                f"leave them. For those on the whole slide, pass spatial_key={key!r}."
            )


def _check_spread(positions: np.ndarray, where: str) -> None:
    """Refuse positions that cover no area."""
    if len(positions) < _MIN_SPOTS_FOR_AREA:
        return
    if (positions == positions[0]).all():
        raise ValueError(f"{where} is constant: all spots have the same position. Give the measured positions.")
    widths = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if widths[1] <= _MIN_RELATIVE_WIDTH * widths[0]:
        raise ValueError(
            f"{where} is constant in one direction: all positions lie on a line. Check that it holds both x and y."
        )


def _check_repeats(adata: AnnData, rows: np.ndarray, positions: np.ndarray, where: str, *, has_slide_key: bool) -> None:
    """Refuse positions, of the spots `rows`, that occur more than once. A few repeats have harmless causes."""
    table = pd.DataFrame(positions)
    is_repeat = table.duplicated().to_numpy()
    if not is_repeat.any():
        return
    places = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    repeats = rows[is_repeat]
    originals = rows[~is_repeat][places[is_repeat]]

    spots = examples(adata.obs_names[repeats], 3)
    finding = f"{where} has repeated positions: {len(repeats):,} spots lie on another, such as {spots}"
    if is_repeat.mean() <= _MAX_COPIED_SHARE and _are_copies(adata, repeats, originals):
        logger.info("%s. They have the same values too, as where the tiles of an image overlap, and are kept.", finding)
    elif is_repeat.mean() <= _MAX_REPEATED_SHARE:
        warn(f"{finding}. They are few, and are kept. Check whether their positions were rounded.")
    elif has_slide_key:
        raise ValueError(f"{finding}. Remove copies, and give positions that are not rounded.")
    else:
        raise ValueError(
            f"{finding}. If these are several slides, name their column as slide_key. "
            "Otherwise remove copies, and give positions that are not rounded."
        )


def _are_copies(adata: AnnData, repeats: np.ndarray, originals: np.ndarray) -> bool:
    """Whether the spots `repeats` have the same values as the spots `originals`."""
    if not has_matrix(adata):
        return False
    pairs = np.column_stack([repeats, originals])[:_COMPARED_REPEATS]
    rows = np.unique(pairs)
    values = Matrix.choose(adata).read(rows, dense=True)
    repeat_rows, original_rows = np.searchsorted(rows, pairs).T
    return np.array_equal(values[repeat_rows], values[original_rows])
