"""Objects that were merged from several samples. What differs between them by accident must not pass as biology."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._labels import combined
from scgenot._messages import examples, warn
from scgenot.core.costs import unit_rows
from scgenot.pp.matrix import Matrix
from scgenot.pp.modality import detect
from scgenot.pp.normalise import depths, level
from scgenot.pp.overlaps import merged, peak_map
from scgenot.pp.peaks import peak_coordinates, peak_names
from scgenot.pp.stored import is_own_pca
from scgenot.pp.values import KIND_NAMES, absent, kind_of

# What scanpy, Seurat and their users call the column that says where a cell came from.
_ORIGIN = re.compile(r"(batch|sample|library|dataset|orig.ident)([_. ]?(id|name|key))?", re.IGNORECASE)
# With fewer cells, a sample's depth and its zeros are chance. Of a large one, this many say enough.
_LEAST_CELLS, _MOST_CELLS, _ALL_CELLS = 20, 1000, 20_000
# Treatments and maturation change a cell's RNA by up to about twofold.
_DEPTH_RATIO = 3


def harmonised(matrix: Matrix, keys: list[str], *, compared: str | None = None) -> Matrix:
    """The matrix with the features that all samples have, if all are normalised alike.

    Samples are the combinations of the columns `keys` and of any that names batches. Those of the column `compared` are
    going to be set against each other, so they should also be about as deep.
    """
    obs, modality = matrix.adata.obs, detect(matrix)
    keys = [key for key in obs if key in keys or (_ORIGIN.fullmatch(str(key)) and obs[key].nunique() < len(obs) / 20)]
    if not keys or modality == "embedding" or len(samples := dict(_samples(matrix, keys))) < 2:
        return matrix
    _check_kinds(samples, matrix.where, keys, counted=modality in ("genes", "peaks"))
    if modality == "measurements":
        return matrix
    if modality == "peaks" and _called_apart(samples, peaks := peak_coordinates(matrix.var), spans := merged(peaks)):
        warn(
            f"The peaks of {matrix.label} seem to have been called for each sample and then joined, so the "
            f"{len(peaks):,} are merged by overlap into {len(spans):,}."
        )
        mapping = peak_map(peaks, spans)
        matrix = matrix.through(mapping, pd.DataFrame(index=peak_names(spans)))
        samples = {name: values @ mapping for name, values in samples.items()}
    names, gone = _lacking(samples)
    if names:
        text = (
            f"{gone.sum():,} features of {matrix.label}, such as {examples(matrix.names[gone], 3)}, are zero in every "
            f"cell of {examples(names)} (obs[{examples(keys)}]), as after an outer join."
        )
        if (~gone).sum() < max(5, 0.05 * len(gone)):
            raise ValueError(
                f"{text} Too few are in common: give all samples the same kind of name, and the same genome."
            )
        warn(f"{text} They are left out of the fit.")
        matrix = matrix.keeping(~gone)
    if compared is not None and matrix.kind == "counts":
        _check_depths(dict(_samples(matrix, [compared])), compared)
    return matrix


def check_one_space(points: np.ndarray, samples: pd.DataFrame, where: str) -> None:
    """Refuse coordinates that were computed for each of the samples, or of a column's, on its own."""
    for table in (samples, *(samples[[key]] for key in samples.columns[: samples.shape[1] * (samples.shape[1] > 1)])):
        groups = pd.Series(np.arange(len(points))).groupby(combined(table), observed=True)
        if len(own := [name for name, rows in groups if is_own_pca(points[rows])]) > (len(groups) == 1):
            raise ValueError(
                f"{where} holds a separate PCA for {examples(own)}, so its axes mean other things in each sample. "
                "Compute one PCA of all cells, or leave the representation at 'auto'."
            )


def _samples(matrix: Matrix, keys: list[str]) -> Iterator[tuple[str, sparse.csr_array]]:
    """Some cells of each sample that is large enough to judge, read in one pass."""
    labels, rng = combined(matrix.adata.obs[keys]), np.random.default_rng(0)
    size = int(np.clip(_ALL_CELLS / len(labels.categories), 3 * _LEAST_CELLS, _MOST_CELLS))
    order = rng.permutation(matrix.n_obs)
    rows, values = matrix.survey(order[pd.Series(order).groupby(labels.codes[order]).cumcount() < size])
    filled = np.flatnonzero(np.diff(values.indptr))
    for name, own in pd.Series(filled).groupby(labels[rows[filled]], observed=True):
        if len(own) >= _LEAST_CELLS // 4:
            yield str(name), values[own.to_numpy()]


def _check_kinds(samples: dict[str, sparse.csr_array], where: str, keys: list[str], *, counted: bool) -> None:
    """Counts and their multiples are brought to one depth anyway; any other difference is refused."""
    kinds = {name: kind_of(values) for name, values in samples.items()}
    # Of cytometry, one sample may have negative values and the next none; only the size tells a logarithm.
    sizes = {name: np.quantile(np.abs(values.data), 0.99) for name, values in samples.items()}
    if counted:
        states = {name: kind.replace("linear", "counts") for name, kind in kinds.items()}
        sizes = {name: level(samples[name]) if kind == "log" else 1.0 for name, kind in kinds.items()}
        first, last = min(states, key=states.__getitem__), max(states, key=states.__getitem__)
        differ = states[first] != states[last]
    if not (counted and differ):
        first, last = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        differ = sizes[last] > (_DEPTH_RATIO if counted else 20) * sizes[first]
    if differ:
        scale = f", {sizes[last] / sizes[first]:.3g} times as large" * (kinds[first] == kinds[last])
        raise ValueError(
            f"The samples of {where} (obs[{examples(keys)}]) are not normalised alike: {first!r} holds "
            f"{KIND_NAMES[kinds[first]]}, and {last!r} {KIND_NAMES[kinds[last]]}{scale}. Merge the counts of "
            "all samples, or normalise them all alike."
        )


def _called_apart(samples: dict[str, sparse.csr_array], peaks: pd.DataFrame, spans: pd.DataFrame) -> bool:
    """Whether samples have their counts in different peaks that overlap. A sample's own peaks never do; windows may."""
    if not len(peaks) / (2 * len(samples)) < len(spans) < 0.9 * len(peaks):
        return False
    profiles = np.array([values.sum(axis=0) for values in samples.values()])
    before, after = (unit_rows(own) for own in (profiles, profiles @ peak_map(peaks, spans)))
    return bool((before @ before.T < 0.5 * after @ after.T).any())


def _lacking(samples: dict[str, sparse.csr_array]) -> tuple[list[str], np.ndarray]:
    """The samples in which some features were not measured, and the mask of those features."""
    found = np.array([np.bincount(values.indices, minlength=values.shape[1]) for values in samples.values()])
    sizes, names, gone = np.array([values.shape[0] for values in samples.values()]), [], np.zeros(found.shape[1], bool)
    # The rate where a feature was seen at all, since most samples may lack it.
    rates = found.sum(axis=0) / np.maximum(sizes @ (found > 0), 1) * (found.sum(axis=0) >= 10)
    for name, own, size in zip(samples, found, sizes, strict=True):
        expected = rates * min(size, own @ (rates > 0) / (rates[own > 0].sum() or 1.0))
        if size >= _LEAST_CELLS and absent(own, expected):
            names.append(name)
            gone |= (own == 0) & (found.sum(axis=0) > 0)
    return names, gone


def _check_depths(samples: dict[str, sparse.csr_array], key: str) -> None:
    medians = {name: np.median(depths(values)) for name, values in samples.items() if values.shape[0] >= _LEAST_CELLS}
    if medians and max(medians.values()) > _DEPTH_RATIO * min(medians.values()):
        low, high = min(medians, key=medians.__getitem__), max(medians, key=medians.__getitem__)
        warn(
            f"In obs[{key!r}], {high!r} has {medians[high] / medians[low]:.1f} times the depth of {low!r}, which "
            "shifts cells like a real change. Even it out, with scanpy.pp.downsample_counts."
        )
