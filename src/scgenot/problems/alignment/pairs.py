"""Two slides at one scale, seen as overlays: coarse or fine, in some genes, and from all spots or half of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from scgenot.constants import alignment as constants
from scgenot.problems.alignment.images import Image, Tissue
from scgenot.problems.alignment.overlay import Overlay

#: The rows of some spots of the moving slide, and of the fixed one.
Rows = tuple[np.ndarray, np.ndarray]
_TINY = 1e-12
_LLOYD_STEPS = 5


@dataclass(frozen=True, kw_only=True)
class Pair:
    """The spots and the features of a moving and a fixed slide, and about the `scale` from one to the other."""

    moving: Tissue
    fixed: Tissue
    features: tuple[np.ndarray, np.ndarray]
    scale: float = 1.0

    def with_features(self, features: tuple[np.ndarray, np.ndarray]) -> "Pair":
        """The same slides in other genes."""
        return replace(self, features=features)

    def coarse_images(self) -> tuple[Image, Image]:
        """Each slide at its own resolution, for as long as the scale is unknown."""
        moving = Image.of(self.moving, self.features[0], self.moving.resolution(constants.COARSE_PATCHES))
        fixed = Image.of(self.fixed, self.features[1], self.fixed.resolution(constants.COARSE_PATCHES))
        return moving, fixed

    def overlay(self, n_patches: int, rows: Rows | None = None) -> Overlay:
        """Both slides at one resolution, at which the smaller has `n_patches` if both have spots enough."""
        by_area = min(self.fixed.area, self.scale**2 * self.moving.area) / n_patches
        by_spots = max(self.fixed.spot_area, self.scale**2 * self.moving.spot_area)
        resolution = float(np.sqrt(max(by_area, by_spots)))
        moving_rows, fixed_rows = rows or (None, None)
        points, features = Image.of(self.moving, self.features[0], resolution / self.scale, moving_rows).patches()
        return Overlay(
            points=points,
            features=features,
            fixed=Image.of(self.fixed, self.features[1], resolution, fixed_rows),
            area_ratio=self.moving.area / self.fixed.area,
        )

    def halves(self, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """Split the spots of both slides at random."""
        moving = rng.permutation(len(self.moving.positions))
        fixed = rng.permutation(len(self.fixed.positions))
        return (moving[::2], fixed[::2]), (moving[1::2], fixed[1::2])


def spread_centres(points: np.ndarray, n_centres: int) -> np.ndarray:
    """At most `n_centres` places that cover the points evenly: k-means, from the farthest points."""
    centres = points[:1]
    for _ in range(min(n_centres, len(points)) - 1):
        centres = np.vstack([centres, points[cdist(points, centres).min(axis=1).argmax()]])
    for _ in range(_LLOYD_STEPS):
        nearest = cdist(points, centres).argmin(axis=1)
        centres = np.array([points[nearest == centre].mean(axis=0) for centre in np.unique(nearest)])
    return centres


def lead(points: np.ndarray, difference: Callable[[np.ndarray], float]) -> float:
    """A difference of scores in standard errors, by a jackknife over blocks of the slide, as neighbours are alike.

    `difference` takes a mask of the `points` that count.
    """
    blocks = cdist(points, spread_centres(points, constants.N_BLOCKS)).argmin(axis=1)
    left_out = np.array([difference(blocks != block) for block in np.unique(blocks)])
    standard_error = np.sqrt((len(left_out) - 1) * left_out.var())
    return float(difference(np.ones(len(points), bool)) / (standard_error + _TINY))
