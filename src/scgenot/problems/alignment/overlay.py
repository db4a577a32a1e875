"""One slide laid over another: how well their expression agrees under a pose, and the pose that improves on it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from scgenot.constants import alignment as constants
from scgenot.problems.alignment.images import Image
from scgenot.problems.alignment.poses import Pose, similarity
from scgenot.problems.alignment.search import pose_score

_TINY = 1e-9
# The optimiser stops when a step gains less correlation than this.
_TOLERANCE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Overlay:
    """Patches of the moving slide, at `points` and with `features`, and the image of the `fixed` slide."""

    points: np.ndarray
    features: np.ndarray
    fixed: Image
    #: The moving slide's area over the fixed one's, each in its own units.
    area_ratio: float

    def correlation(self, pose: Pose, kept: np.ndarray | None = None) -> float:
        """The correlation of the two slides' features where they overlap, in all patches or in those `kept`."""
        values, _ = self.fixed.at(pose(self.points))
        if kept is not None:
            values[~kept, -1] = 0
        correlation, _ = _correlation(self.features, values)
        return correlation

    def overlap(self, pose: Pose, kept: np.ndarray | None = None) -> float:
        """The geometric mean of the shares of the two slides that overlap."""
        values, _ = self.fixed.at(pose(self.points if kept is None else self.points[kept]))
        return float(values[:, -1].mean() * pose.scale * np.sqrt(self.area_ratio))

    def score(self, pose: Pose, kept: np.ndarray | None = None) -> float:
        """How good a pose is: it gains from agreement, and from overlap."""
        return float(pose_score(self.correlation(pose, kept), self.overlap(pose, kept)))

    def refine(self, pose: Pose, *, rescale: bool) -> Pose:
        """The similarity transformation near `pose` with the highest correlation, plus a reward for overlap."""
        moved = pose(self.points)
        centre = moved.mean(axis=0)
        radius = np.sqrt(moved.var(axis=0).sum())
        centred = moved - centre

        def change(parameters: np.ndarray) -> np.ndarray:
            return similarity(parameters[0], np.exp(parameters[1]), mirrored=False)

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            turned = centred @ change(parameters)
            gain, pull = self._pull(turned + centre + radius * parameters[2:], constants.OVERLAP_WEIGHT)
            # A slide that grows covers more of the fixed one.
            gain += constants.OVERLAP_WEIGHT * parameters[1]
            by_angle = np.sum(turned[:, 0] * pull[:, 1] - turned[:, 1] * pull[:, 0])
            by_scale = np.sum(turned * pull) + constants.OVERLAP_WEIGHT
            return -gain, -np.array([by_angle, by_scale, *(radius * pull.sum(axis=0))])

        # The search has tried what lies farther away. Without bounds a slide could slip off, until a sliver agrees.
        reach = constants.DISTINCT_POSES / 2
        bounds = [(-reach, reach)] * 4
        if not rescale:
            bounds[1] = (0, 0)
        options = {"maxiter": constants.MAX_ITERATIONS, "ftol": _TOLERANCE}
        best = minimize(loss, np.zeros(4), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return Pose(pose.matrix @ change(best), (pose.shift - centre) @ change(best) + centre + radius * best[2:])

    def bend(self, pose: Pose, stiffness: float) -> Pose:
        """The warp near that of `pose` with the highest correlation, less a penalty on its size."""
        assert pose.warp is not None
        unwarped = Pose(pose.matrix, pose.shift)(self.points)
        radius = np.sqrt(unwarped.var(axis=0).sum())
        basis = radius * pose.warp.basis(self.points)

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            shifts = parameters.reshape(-1, 2)
            correlation, pull = self._pull(unwarped + basis @ shifts, overlap_weight=0)
            gradient = 2 * stiffness * shifts - basis.T @ pull
            return stiffness * np.sum(shifts**2) - correlation, gradient.ravel()

        options = {"maxiter": constants.MAX_ITERATIONS, "ftol": _TOLERANCE}
        start = pose.warp.shifts.ravel() / radius
        best = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
        return pose.with_warp(replace(pose.warp, shifts=radius * best.reshape(-1, 2)))

    def _pull(self, moved: np.ndarray, overlap_weight: float) -> tuple[float, np.ndarray]:
        """With the patches at `moved`: the correlation plus the weighted log overlap, and its gradient by them."""
        values, slopes = self.fixed.at(moved)
        correlation, gradient = _correlation(self.features, values)
        overlap = values[:, -1].sum() + _TINY
        gradient[:, -1] += overlap_weight / overlap
        return correlation + overlap_weight * np.log(overlap), np.einsum("apc,pc->pa", slopes, gradient)


def _correlation(features: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """The correlation over all channels, weighted by the tissue in the last column of `values`, and its gradient.

    Each side is centred in the overlap, so neither a slide's batch effect nor a missing part shifts it.
    """
    weights = values[:, -1]
    shares = weights / (weights.sum() + _TINY)
    moving = features - shares @ features
    fixed = values[:, :-1] - shares @ values[:, :-1]
    products = np.einsum("pc,pc->p", moving, fixed)
    moving_squares = np.einsum("pc,pc->p", moving, moving)
    fixed_squares = np.einsum("pc,pc->p", fixed, fixed)
    moving_total = weights @ moving_squares + _TINY
    fixed_total = weights @ fixed_squares + _TINY
    norm = np.sqrt(moving_total * fixed_total)
    correlation = weights @ products / norm

    by_features = weights[:, None] * (moving / norm - correlation * fixed / fixed_total)
    by_weights = products / norm - correlation / 2 * (moving_squares / moving_total + fixed_squares / fixed_total)
    return float(correlation), np.column_stack([by_features, by_weights])
