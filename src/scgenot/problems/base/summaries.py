"""From each cell's conditional samples to the numbers that are written for it, a few cells at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from scgenot._messages import progress, warn
from scgenot._validation import require_memory
from scgenot.constants import base as constants
from scgenot.core.parallel import map_in_processes
from scgenot.core.subproblem import outliers
from scgenot.metrics.spread import cos_var, uncertainty
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.slots import Slots


def batches(rows: np.ndarray, n_samples: int, title: str = "Predicting") -> Iterator[np.ndarray]:
    """The rows, in groups whose samples take little memory, with a progress bar."""
    with progress(len(rows), title) as bar:
        for batch in _split(rows, n_samples):
            yield batch
            bar.update(len(batch))


def map_batches(
    function: Callable[[np.ndarray, np.random.Generator], list[np.ndarray]],
    rows: np.ndarray,
    n_samples: int,
    rng: np.random.Generator,
    title: str = "Predicting",
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield each of the :func:`batches` with ``function(batch, its own rng)``, computed on all cores and processes."""
    row_batches = _split(rows, n_samples)
    seed = int(rng.integers(2**31))

    def run(number: int) -> list[np.ndarray]:
        return function(row_batches[number], np.random.default_rng([seed, number]))

    results = map_in_processes(run, range(len(row_batches)))
    yield from zip(batches(rows, n_samples, title), results, strict=True)


def _split(rows: np.ndarray, n_samples: int) -> list[np.ndarray]:
    require_memory(4096 * n_samples, f"n_samples={n_samples:,}", "Lower it.")
    batch_size = max(1, constants.SAMPLES_PER_BATCH // n_samples)
    return [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]


def total_variance(points: np.ndarray) -> float:
    """The summed variance of the cells that are no far outliers."""
    typical = points[~outliers(points)]
    return float(typical.var(axis=0, dtype=np.float64).sum())


class Summary:
    """Each cell's mean, numbers and probabilities of the labels `names`. A cell that is never filled in keeps NaN."""

    def __init__(self, n_cells: int, n_dimensions: int, names: np.ndarray | None) -> None:
        n_labels = 0 if names is None else len(names)
        self.names = names
        #: How common each label is in the target.
        self.shares = np.zeros(n_labels)
        self.mean = np.full((n_cells, n_dimensions), np.nan, np.float32)
        self.probabilities = np.full((n_cells, n_labels), np.nan, np.float32)
        #: Further tables of cells by labels, such as the bounds of intervals.
        self.label_tables: dict[str, np.ndarray] = {}
        self.columns: dict[str, np.ndarray] = {}
        self.add_columns("uncertainty", "cos_var", "growth", "novelty")

    def add_columns(self, *names: str) -> None:
        """Make room for further numbers of each cell."""
        for name in names:
            self.columns[name] = np.full(len(self.mean), np.nan, np.float32)

    def add_samples(
        self,
        rows: np.ndarray,
        draw: Callable[[np.ndarray, np.random.Generator], np.ndarray],
        *,
        n_samples: int,
        variance: float | np.ndarray,
        classifier: LabelClassifier | None,
        rng: np.random.Generator,
        origin: np.ndarray | None = None,
    ) -> None:
        """Summarise the samples that ``draw(batch, rng)`` gives for the cells `rows`.

        `draw` may itself fill in its batch's rows. Uncertainty is a share of the target's `variance`. With `origin`,
        cos-var is that of the displacements.
        """
        scale = np.where(variance > 0, variance, 1.0)
        scale = np.broadcast_to(scale, len(self.mean))
        arrays = [self.mean, self.probabilities, *self.columns.values()]

        def summarise(batch: np.ndarray, batch_rng: np.random.Generator) -> list[np.ndarray]:
            samples = draw(batch, batch_rng)
            batch_origin = None if origin is None else origin[batch]
            self.columns["uncertainty"][batch] = uncertainty(samples, 1.0) / scale[batch]
            self.columns["cos_var"][batch] = cos_var(samples, origin=batch_origin)
            if classifier is not None:
                self.probabilities[batch] = classifier(samples)
            return [array[batch] for array in arrays]

        for batch, parts in map_batches(summarise, rows, n_samples, rng):
            # Another process may have filled in this batch.
            for array, part in zip(arrays, parts, strict=True):
                array[batch] = part
        if classifier is not None:
            self.shares = classifier.shares

    def mark_empty(self, empty: np.ndarray) -> None:
        """Make the prediction for cells without counts as unsure as no knowledge at all."""
        warn(f"{empty.sum():,} cells have no counts, so their predictions mean nothing. They are marked in .obs.")
        predicted = empty & np.isfinite(self.mean[:, 0])
        self.columns["uncertainty"][predicted] = 1
        self.columns["novelty"][predicted] = 1
        self.columns["empty"] = empty
        self.probabilities[predicted] = self.shares

    def slots(self, record: dict[str, Any]) -> Slots:
        """Everything to write, with `record` for ``.uns``."""
        slots = Slots(coordinates=self.mean, columns=dict(self.columns), record=dict(record))
        if self.names is None:
            return slots

        names = self.names.tolist()
        has_label = np.isfinite(self.probabilities[:, 0])
        codes = np.where(has_label, self.probabilities.argmax(axis=1), -1)
        slots.columns["label"] = pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))
        slots.columns["confidence"] = self.probabilities.max(axis=1)
        slots.tables["probabilities"] = (self.probabilities, names)
        for name, values in self.label_tables.items():
            slots.tables[name] = (values, names)
        slots.record["labels"] = self.names
        return slots


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """What a problem found for some cells. ``Problem.predict`` writes it."""

    summary: Summary
    #: Which cells have no counts.
    empty: np.ndarray
    #: The cells' own coordinates, if they lie in the same space as the predictions.
    start: np.ndarray | None = None
    #: The cells' positions in the frame of a reference slide.
    positions: np.ndarray | None = None
    #: What was asked for, such as a dose. It is added to the ``params`` that are written.
    asked: dict[str, Any] = field(default_factory=dict)
    #: Tables for ``.uns``, which the plots read.
    tables: dict[str, Any] = field(default_factory=dict)
