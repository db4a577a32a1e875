"""A slide as an image: its expression, smoothed on a grid, and where it has tissue."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from scgenot._records import record
from scgenot.constants import alignment as constants

# A spot's pitch is at most this many times the median, so that a stray spot claims no large area.
_MAX_RELATIVE_PITCH = 2
# Pixels without tissue around an image, over which its edge fades.
_MARGIN = 4
_TINY = 1e-12


@record("tissue")
class Tissue:
    """The spots of a slide: their `positions`, and each one's `pitch`, which is the side of the area that it has."""

    positions: np.ndarray
    pitch: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray) -> "Tissue":
        """Measure the density around each spot."""
        distances, _ = KDTree(positions).query(positions, [constants.DENSITY_NEIGHBOURS + 1])
        pitch = distances[:, 0] * np.sqrt(np.pi / constants.DENSITY_NEIGHBOURS)
        typical = np.median(pitch)
        return cls(positions, np.clip(pitch, typical / _MAX_RELATIVE_PITCH, typical * _MAX_RELATIVE_PITCH))

    @cached_property
    def tree(self) -> KDTree:
        """The spots, ready for searches."""
        return KDTree(self.positions)

    @cached_property
    def area(self) -> float:
        """The area that the spots cover."""
        return float(np.sum(self.pitch**2))

    @property
    def spot_area(self) -> float:
        """The mean area of a spot."""
        return self.area / len(self.positions)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre, of a disc with the same area."""
        return float(np.sqrt(self.area / (2 * np.pi)))

    def resolution(self, n_patches: int) -> float:
        """The side of a patch, if the tissue is cut into `n_patches`. No patch is smaller than a spot."""
        return float(np.sqrt(self.area / min(n_patches, len(self.positions))))

    def covers(self, points: np.ndarray, reach: float = constants.COUNTERPART_REACH) -> np.ndarray:
        """Whether each point lies within `reach` pitches of its nearest spot."""
        distances, nearest = self.tree.query(points, distance_upper_bound=reach * self.pitch.max())
        # A point without a spot in reach gets an infinite distance, and an index past the end.
        return np.asarray(distances < reach * self.pitch.take(nearest, mode="clip"))


@dataclass(frozen=True, kw_only=True)
class Image:
    """Features on a grid of square pixels. The last channel of `values` is how much of a pixel is tissue."""

    origin: np.ndarray
    pixel: float
    values: np.ndarray

    @classmethod
    def of(cls, tissue: Tissue, features: np.ndarray, resolution: float, rows: np.ndarray | None = None) -> "Image":
        """Smooth the `features` of all spots, or of the spots `rows`."""
        extent = np.ptp(tissue.positions, axis=0)
        pixel = max(resolution / constants.PIXELS_PER_STEP, extent.max() / constants.MAX_PIXELS)
        origin = tissue.positions.min(axis=0) - _MARGIN * pixel
        shape = tuple(np.ceil(extent / pixel).astype(int) + 2 * _MARGIN + 1)

        positions = tissue.positions if rows is None else tissue.positions[rows]
        features = features if rows is None else features[rows]
        sums = _spread((positions - origin) / pixel, np.column_stack([features, np.ones(len(features))]), shape)
        blur = constants.BLUR * resolution / pixel
        sums = ndimage.gaussian_filter(sums, (blur, blur, 0), mode="constant", truncate=6)
        values = sums / (sums[..., -1:] + _TINY)

        centres = origin + pixel * np.indices(shape).reshape(2, -1).T
        is_tissue = tissue.covers(centres, constants.TISSUE_REACH).reshape(shape)
        values[..., -1] = ndimage.gaussian_filter(is_tissue.astype(float), 0.7, mode="constant")
        return cls(origin=origin, pixel=pixel, values=values)

    def patches(self) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spread points of the tissue, and their features."""
        step = constants.PIXELS_PER_STEP
        values = self.values[::step, ::step]
        is_tissue = values[..., -1] > values[..., -1].max() / 2
        return self.origin + step * self.pixel * np.argwhere(is_tissue), values[is_tissue][:, :-1]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The channels at these points, and their slopes, shaped axes by points by channels."""
        last = np.array(self.values.shape[:2]) - 1
        places = np.clip((points - self.origin) / self.pixel, 0, last - 1e-6)
        corners = places.astype(int)
        row, column = corners.T
        down, right = (places - corners).T[..., None]

        corner = self.values[row, column]
        below = self.values[row + 1, column]
        top_slope = self.values[row, column + 1] - corner
        bottom_slope = self.values[row + 1, column + 1] - below
        top = corner + right * top_slope
        slope_down = below + right * bottom_slope - top
        slope_right = top_slope + down * (bottom_slope - top_slope)
        return top + down * slope_down, np.stack([slope_down, slope_right]) / self.pixel


def _spread(places: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Share each row of `values` among the four pixels around its place."""
    corners = places.astype(int)
    sums = np.zeros((shape[0] * shape[1], values.shape[1]))
    for offset in np.ndindex(2, 2):
        pixels = corners + offset
        weights = np.prod(1 - np.abs(places - pixels), axis=1)
        flat = pixels[:, 0] * shape[1] + pixels[:, 1]
        for channel in range(values.shape[1]):
            sums[:, channel] += np.bincount(flat, weights * values[:, channel], len(sums))
    return sums.reshape(*shape, -1)
