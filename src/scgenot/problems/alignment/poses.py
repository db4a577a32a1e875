"""The map from one slide into another's frame: a similarity transformation, and a smooth warp on top of it."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from scgenot._records import record

# Points are warped in batches of this many, to bound the memory.
_BATCH_POINTS = 100_000


def similarity(angle: float, scale: float, *, mirrored: bool) -> np.ndarray:
    """The matrix, for row vectors, that negates x if `mirrored`, then turns from x towards y, and scales."""
    matrix = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    if mirrored:
        matrix[0] *= -1
    return np.asarray(matrix)


@record("warp")
class Warp:
    """A smooth displacement: each of the `knots` adds its row of `shifts`, under a Gaussian of this `width`."""

    knots: np.ndarray
    width: float
    shifts: np.ndarray

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Points by knots: how much each knot moves each point."""
        return np.asarray(np.exp(-cdist(points, self.knots, "sqeuclidean") / (2 * self.width**2)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The displacement of each point."""
        batches = np.array_split(points, 1 + len(points) // _BATCH_POINTS)
        return np.vstack([self.basis(batch) @ self.shifts for batch in batches])


@record("pose")
class Pose:
    """A point goes to ``point @ matrix + shift``, plus its displacement by the `warp`."""

    matrix: np.ndarray
    shift: np.ndarray
    warp: Warp | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points."""
        moved = points @ self.matrix + self.shift
        if self.warp is not None:
            moved += self.warp(points)
        return np.asarray(moved)

    @classmethod
    def nearest(cls, points: np.ndarray, moved: np.ndarray) -> "Pose":
        """The similarity transformation that takes `points` closest to `moved` (Procrustes)."""
        centred = points - points.mean(axis=0)
        left, singular_values, right = np.linalg.svd(centred.T @ (moved - moved.mean(axis=0)))
        matrix = left @ right * singular_values.sum() / np.sum(centred**2)
        return cls(matrix, moved.mean(axis=0) - points.mean(axis=0) @ matrix)

    @property
    def scale(self) -> float:
        """The factor by which lengths grow."""
        return float(np.linalg.norm(self.matrix[0]))

    @property
    def mirrored(self) -> bool:
        """Whether the slide is turned over."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def degrees(self) -> float:
        """The turn from x towards y, after any mirroring of x."""
        return float(np.degrees(np.arctan2(-self.matrix[1, 0], self.matrix[1, 1])))

    def with_warp(self, warp: Warp) -> "Pose":
        """The same pose with another warp."""
        return replace(self, warp=warp)

    def distance(self, other: "Pose", points: np.ndarray) -> float:
        """The root mean square distance between where two poses put the `points`."""
        return float(np.sqrt(np.mean(np.sum((self(points) - other(points)) ** 2, axis=1))))
