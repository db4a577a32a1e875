"""Transitions and growth between labels, with their errors from a bootstrap that needs no new training."""

from dataclasses import dataclass

import numpy as np

from scgenot._checks import require_memory
from scgenot.problems.temporal.transitions import Transitions
from scgenot.stats.errors import Estimate
from scgenot.stats.resampling import bootstrap

# They give a standard error to a twentieth of itself.
_DRAWS = 200
# Independent cells are resampled in at most so many random blocks, so that an atlas takes no longer.
_BLOCKS = 200
# How firmly a resampled table keeps its rows' masses. What it does not keep is growth, as in the fit.
_TAU, _SCALINGS = 0.8, 20


@dataclass(frozen=True)
class Flows:
    """The `joint` mass of source labels and target labels, for one cell at the source; and those labels' `sizes`.

    The first axis of `resampled` and of `resampled_sizes` is the kind of unit: cells, and then replicates if each time
    has several. The second is the draws. `freedom` is the degrees of freedom of the last kind.
    """

    joint: np.ndarray
    sizes: np.ndarray
    resampled: np.ndarray
    resampled_sizes: np.ndarray
    freedom: int

    @classmethod
    def of(cls, moves: Transitions, span: tuple[int, int], source: np.ndarray, target: np.ndarray) -> "Flows":
        """`source` and `target` are the cells at both ends of `span` by their labels, in zeros and ones."""
        require_memory(40 * _DRAWS * source.shape[1] * target.shape[1], "Intervals for so many labels", "Give fewer.")
        arriving = moves.push(source, *span)
        leaving = moves.descendants(target, *span)
        rng = np.random.default_rng(moves.seed)
        members = [moves.cells(time) for time in range(span[0], span[1] + 1)]
        kinds = [[rng.permutation(len(rows)) % _BLOCKS for rows in members]]
        if has_replicates(moves, span):
            assert moves.course.replicates is not None
            kinds.append([np.unique(moves.course.replicates[rows], return_inverse=True)[1] for rows in members])
        tables, sizes = zip(*(_resample(arriving, leaving, units, rng) for units in kinds), strict=True)
        freedom = min(units.max() for units in kinds[-1])
        return cls(source.T @ leaving[0], source.sum(axis=0), np.array(tables), np.array(sizes), max(1, int(freedom)))

    def shares(self) -> Estimate:
        """The share of each source label's descendants that has each target label, row after row."""
        shares = _ratio(self.joint, self.joint.sum(axis=1, keepdims=True))
        draws = _ratio(self.resampled, self.resampled.sum(axis=-1, keepdims=True))
        return self._estimate(shares.ravel(), draws.reshape(*draws.shape[:2], -1))

    def log_growth(self) -> Estimate:
        """The logarithm of the number of labelled descendants of a cell of each source label."""
        growth = np.log(np.maximum(self.joint.sum(axis=1) / self.sizes, 1e-6))
        draws = np.log(np.maximum(_ratio(self.resampled.sum(axis=-1), self.resampled_sizes), 1e-6))
        return self._estimate(growth, draws)

    def _estimate(self, value: np.ndarray, draws: np.ndarray) -> Estimate:
        # A draw may lack a rare label. And replicates that happen to agree are no more precise than their cells.
        errors = np.ma.masked_invalid(draws).std(axis=1).filled(0).max(axis=0)
        return Estimate(np.nan_to_num(value), errors[None], np.ones((1, len(value))), self.freedom)


def has_replicates(moves: Transitions, span: tuple[int, int]) -> bool:
    """Whether every time of `span` has several replicates."""
    replicates = moves.course.replicates
    if replicates is None:
        return False
    return all(len(np.unique(replicates[moves.cells(time)])) > 1 for time in range(span[0], span[1] + 1))


def _resample(
    arriving: list[np.ndarray], leaving: list[np.ndarray], units: list[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the joint table, and of the source labels' sizes. The lists have an entry for each time.

    All mass passes through the cells of each time, so resampling them changes the table by a factor. The plan would
    then be solved for the new proportions at both ends, for which the table is scaled to them.
    """
    joint = arriving[0].T @ leaving[0]
    weights = [np.array(list(bootstrap(np.arange(own.max() + 1), _DRAWS, rng))) for own in units]
    tables = np.tile(joint, (_DRAWS, 1, 1))
    by_time = []
    for before, after, own, weight in zip(arriving, leaving, units, weights, strict=True):
        by_unit = np.array([before[own == unit].T @ after[own == unit] for unit in range(own.max() + 1)])
        by_time.append(np.tensordot(weight, by_unit, axes=1))
        # A label that one draw lacks on one side keeps a trace, so that it can still be scaled.
        tables *= np.maximum(by_time[-1] / np.maximum(joint, 1e-300), 1e-6)
    rows = by_time[0].sum(axis=2, keepdims=True)
    columns = by_time[-1].sum(axis=1, keepdims=True)
    columns *= rows.sum(axis=1, keepdims=True) / np.maximum(columns.sum(axis=2, keepdims=True), 1e-300)

    row_factors = np.ones_like(rows)
    for _ in range(_SCALINGS):
        column_factors = columns / np.maximum((tables * row_factors).sum(axis=1, keepdims=True), 1e-100)
        scaled = tables * row_factors * column_factors
        row_factors = (rows / np.maximum((tables * column_factors).sum(axis=2, keepdims=True), 1e-100)) ** _TAU
    unit_sizes = np.array([arriving[0][units[0] == unit].sum(axis=0) for unit in range(units[0].max() + 1)])
    return scaled, weights[0] @ unit_sizes


def _ratio(parts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return np.asarray(parts / np.where(totals > 0, totals, np.nan))
