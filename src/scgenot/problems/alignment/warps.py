"""Fitting a warp, and letting held-out genes in held-out spots say how supple it may be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scgenot.constants import alignment as constants
from scgenot.problems.alignment.overlay import Overlay
from scgenot.problems.alignment.pairs import Pair, Rows, lead, spread_centres
from scgenot.problems.alignment.poses import Pose, Warp

# The step of a finite difference, as a share of the warp's width.
_STEP = 0.01


@dataclass(frozen=True, kw_only=True)
class WarpChoice:
    """The stiffness that does best on held-out data, and whether it clearly beats no warp."""

    stiffness: float
    is_favoured: bool


def fit_warps(pair: Pair, pose: Pose, stiffnesses: Sequence[float], rows: Rows | None = None) -> dict[float, Pose]:
    """A warped pose for each of the `stiffnesses`. One that would fold the tissue gives way to a stiffer one."""
    coarse = pair.overlay(constants.COARSE_PATCHES, rows)
    fine = pair.overlay(constants.FINE_PATCHES, rows)
    knots = spread_centres(coarse.points, constants.N_KNOTS)
    width = float(np.sqrt(pair.moving.area / len(knots)))
    rough = pose.with_warp(Warp(knots, width, np.zeros_like(knots)))

    poses = {}
    unfolded = rough
    for stiffness in constants.STIFFNESSES:
        if stiffness < min(stiffnesses):
            break
        rough = coarse.bend(rough, stiffness)
        candidate = fine.bend(rough, stiffness) if stiffness in stiffnesses else rough
        if not _folds(candidate, fine.points, _STEP * width):
            unfolded = candidate
        poses[stiffness] = unfolded
    return poses


def choose_warp(fitted: Pair, held_out: Pair, pose: Pose, rng: np.random.Generator) -> WarpChoice:
    """Fit warps to half of the spots and genes, and score them on the other halves; then swap the spots.

    Held-out genes alone would favour any warp, since they follow the same chance clusters of cell types.
    """
    first, second = fitted.halves(rng)
    folds: list[tuple[dict[float, Pose], Overlay]] = []
    for train, test in ((first, second), (second, first)):
        poses = fit_warps(fitted, pose, constants.STIFFNESSES, train)
        folds.append((poses, held_out.overlay(constants.FINE_PATCHES, test)))

    def gain(stiffness: float, kept: np.ndarray | None = None) -> float:
        return sum(test.correlation(poses[stiffness], kept) - test.correlation(pose, kept) for poses, test in folds)

    best = max(constants.STIFFNESSES, key=gain)
    points = folds[0][1].points
    return WarpChoice(stiffness=best, is_favoured=lead(points, lambda kept: gain(best, kept)) >= constants.MIN_LEAD)


def _folds(pose: Pose, points: np.ndarray, step: float) -> bool:
    """Whether the warp turns the tissue over anywhere."""
    moved = pose(points)
    jacobians = np.stack([pose(points + offset) - moved for offset in step * np.eye(2)], axis=1)
    return bool(np.any((np.linalg.det(jacobians) < 0) != pose.mirrored))
