"""Whether samples in one space can be linked at all. These checks serve time courses and screens, and need no model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scgenot.core.costs import sq_euclidean, unit_rows
from scgenot.core.couplings import sinkhorn
from scgenot.core.subproblem import outliers
from scgenot.core.subsample import survey
from scgenot.pp.matrix import Matrix
from scgenot.pp.modality import detect
from scgenot.problems.technical import Technical
from scgenot.problems.verdicts import Evidence

# Halves of these still give a correlation to about 0.05, in a fraction of a second.
_CELLS = 704
#: With fewer cells in a sample, the checks are mostly chance.
LEAST_CELLS = 50
# Real steps and treatments had profiles above 0.9, and different tissues below 0.7.
_RELATED_PROFILE = 0.8
# Between what real time courses and screens gave, and what unrelated tissues did.
_LEAST_KINSHIP, _LEAST_STABILITY = 0.25, 0.5
# The squared shift, in variances between cells, that a kinship of 1 would excuse. Hardly any kinship excuses none.
_MOST_SHIFT = 20
# Shares of a difference, as their names say. Depths that differ less are within what libraries of one run do.
_MOSTLY, _PARTLY, _LEAST_DEPTH_RATIO = 0.5, 0.25, 1.3


def some(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """As many of the cells `rows` as a check needs."""
    rows = rows[survey(points[rows], _CELLS, np.random.default_rng(0))]
    return np.asarray(rows[~outliers(points[rows])])


def quick_plan(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's law under a balanced plan of the squared distance."""
    cost = sq_euclidean(x - x.mean(axis=0), y - y.mean(axis=0))
    a, b = (np.full(len(side), 1 / len(side)) for side in (x, y))
    return sinkhorn.solve(cost / (cost.mean() or 1.0), a, b, 0.03, tolerance=2e-2).conditional


@dataclass(kw_only=True)
class Checks(Evidence):
    """Comparisons between samples of the cells at `x`. Each score is kept at its worst."""

    x: np.ndarray
    matrix: Matrix | None

    @classmethod
    def of(cls, matrix: Matrix | None, x: np.ndarray) -> "Checks":
        """Give the `matrix` only if the coordinates come from it: the user's own may be free of batches."""
        blind = matrix is None or matrix.kind == "scaled" or detect(matrix) in ("embedding", "measurements")
        return cls(x=x, matrix=None if blind else matrix)

    def compare(self, name: str, first: np.ndarray, second: np.ndarray, *, matching: bool = True) -> None:
        """Check two samples, called `name` together. `matching` is whether their coordinates alone decide the plan."""
        first, second = some(self.x, first), some(self.x, second)
        if min(len(first), len(second)) < LEAST_CELLS:
            self.gaps.append(f"{name} have too few cells to check")
            return
        x, y, profile = self.x[first], self.x[second], None
        if self.matrix is not None:
            found = Technical.of(self.matrix, detect(self.matrix), first, second)
            profile = found.profile
            self._technical(name, found)
        kinship = self.note("kinship", _kinship(x, y), min)
        shift = ((x.mean(axis=0) - y.mean(axis=0)) ** 2).sum() / ((x.var(axis=0) + y.var(axis=0)).sum() / 2 or 1.0)
        alike = profile is not None and self.note("profile", profile, min) >= _RELATED_PROFILE
        if not alike and kinship < _LEAST_KINSHIP and (profile is not None or shift > max(1, _MOST_SHIFT * kinship)):
            self.faults.append(f"{name} seem unrelated, as they lie far apart and vary in different ways")
        elif not alike and (profile is not None or kinship < _LEAST_KINSHIP):
            self.gaps.append(f"{name} have little in common")
        # With few cells for the dimensions, any two halves disagree.
        if matching and min(len(x), len(y)) >= 2 * LEAST_CELLS and x.var(axis=0).any() and y.var(axis=0).any():
            stability = self.note("stability", _stability(x, y), min)
            if stability < _LEAST_STABILITY:
                self.faults.append(f"halves of the cells of {name} give different matches (r = {stability:.2f})")

    def note(self, score: str, value: float, worst: Callable[[float, float], float]) -> float:
        """Keep the `worst` value of a score, and return this one."""
        self.scores[score] = float(worst(value, self.scores.get(score, value)))
        return value

    def _technical(self, name: str, found: Technical) -> None:
        causes = {
            "depth_share": (
                found.depth * (found.depth_ratio > _LEAST_DEPTH_RATIO),
                f"{found.depth_ratio:.1f} times the depth",
            ),
            "missing_share": (found.missing, f"{found.n_missing:,} features that are missing (all zero) in one"),
        }
        for score, (share, cause) in causes.items():
            if self.note(score, max(share, 0.0), max) > _MOSTLY:
                self.faults.append(f"the difference between {name} is mostly a batch effect, from {cause}")
            elif share > _PARTLY:
                self.gaps.append(f"{share:.0%} of the difference between {name} comes from {cause}")


def _stability(x: np.ndarray, y: np.ndarray) -> float:
    """The correlation between the predictions that two halves of the cells give, each by a plan and a regression."""
    x, guesses = x - x.mean(axis=0), []
    for half in (0, 1):
        own, moved = x[half::2] - x[half::2].mean(axis=0), quick_plan(x[half::2], y[half::2]) @ y[half::2]
        gram = own.T @ own
        penalty = (2 * gram.trace() / len(own) or 1.0) * np.eye(len(gram))
        guesses.append((x @ np.linalg.solve(gram + penalty, own.T @ moved)).ravel())
    return float(unit_rows(guesses[0]) @ unit_rows(guesses[1]))


def _kinship(x: np.ndarray, y: np.ndarray) -> float:
    """How much both samples vary along the same axes: the cosine between their covariances."""
    first, second = (np.atleast_2d(np.cov(side.T)).ravel() for side in (x, y))
    return float(unit_rows(first) @ unit_rows(second)) if first.any() and second.any() else 1.0
