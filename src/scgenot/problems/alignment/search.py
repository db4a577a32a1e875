"""Trying every pose: for each scale, angle and side, all shifts at once by Fourier transforms."""

from itertools import product

import numpy as np
from scipy import fft

from scgenot.constants import alignment as constants
from scgenot.problems.alignment.images import Image, Tissue
from scgenot.problems.alignment.poses import Pose, similarity

_TINY = 1e-6
# A perfect correlation would have an infinite score.
_MAX_CORRELATION = 0.99


def pose_score(correlation: np.ndarray | float, overlap: np.ndarray | float) -> np.ndarray:
    """The mutual information of two Gaussians with this correlation, times the share of the slides that overlaps."""
    return np.asarray(-overlap * np.log1p(-(np.clip(correlation, 0, _MAX_CORRELATION) ** 2)))


def candidate_scales(moving: Tissue, fixed: Tissue) -> list[float]:
    """Scales around that of equal areas, which a cut misleads, and those of equal units and of equal densities."""
    equal_areas = np.sqrt(fixed.area / moving.area)
    scales = [equal_areas * factor for factor in constants.SCALE_FACTORS]
    for scale in (1.0, np.median(fixed.pitch) / np.median(moving.pitch)):
        factor = max(scale / equal_areas, equal_areas / scale)
        if max(constants.SCALE_FACTORS) < factor <= constants.MAX_SCALE_FACTOR:
            scales.append(scale)
    return scales


def search(moving: Image, fixed: Image, scales: list[float], *, mirror: bool) -> list[Pose]:
    """The best poses that differ from each other, the best first."""
    points, _ = moving.patches()
    centre = points.mean(axis=0)
    reach = np.linalg.norm(points - centre, axis=1).max()
    angles = np.linspace(0, 2 * np.pi, constants.N_ANGLES, endpoint=False)
    sides = (False, True) if mirror else (False,)

    scored = []
    for scale in scales:
        pixel = constants.PIXELS_PER_STEP * max(fixed.pixel, scale * moving.pixel)
        shifts = _Shifts(fixed, pixel, scale * reach)
        for angle, mirrored in product(angles, sides):
            matrix = similarity(angle, scale, mirrored=mirrored)
            score, place = shifts.best(moving, centre, matrix)
            scored.append((score, Pose(matrix, place - centre @ matrix)))
    scored.sort(key=lambda entry: -entry[0])
    return distinct([pose for _, pose in scored], points)


def distinct(poses: list[Pose], points: np.ndarray) -> list[Pose]:
    """The first few of `poses` that put the `points` elsewhere than each pose before them."""
    radius = np.sqrt(points.var(axis=0).sum())
    kept: list[Pose] = []
    for pose in poses:
        if all(pose.distance(other, points) > constants.DISTINCT_POSES * other.scale * radius for other in kept):
            kept.append(pose)
        if len(kept) == constants.N_POSES:
            break
    return kept


class _Shifts:
    """The correlation in the overlap, for every shift of a slide over the fixed one: masked cross-correlation."""

    def __init__(self, fixed: Image, pixel: float, reach: float) -> None:
        self.pixel = pixel
        self.origin = fixed.origin
        self.half_width = int(reach / pixel) + 1
        width = 2 * self.half_width + 1
        self.offsets = pixel * (np.indices((width, width)).reshape(2, -1).T - self.half_width)

        shape = np.ceil(np.array(fixed.values.shape[:2]) * fixed.pixel / pixel).astype(int)
        self.shape = [fft.next_fast_len(side + width, real=True) for side in shape]
        values, _ = fixed.at(fixed.origin + pixel * np.indices(shape).reshape(2, -1).T)
        self.area = values[:, -1].sum()
        self.spectra = self._spectra(values.reshape(*shape, -1))

    def best(self, moving: Image, centre: np.ndarray, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        """The best score of the slide under this `matrix`, and where its `centre` then lies."""
        width = 2 * self.half_width + 1
        values, _ = moving.at(centre + self.offsets @ np.linalg.inv(matrix))
        area = values[:, -1].sum()
        # Flipped, so that the convolution is a correlation.
        spectra = self._spectra(values.reshape(width, width, -1)[::-1, ::-1])

        moving_sums = fft.irfft2(spectra * self.spectra[-1], self.shape)
        fixed_sums = fft.irfft2(self.spectra[:-1] * spectra[-1], self.shape)
        products = fft.irfft2(np.sum(spectra[:-2] * self.spectra[:-2], axis=0), self.shape)
        overlap = np.maximum(moving_sums[-1], _TINY)
        covariance = products - np.sum(moving_sums[:-2] * fixed_sums[:-1], axis=0) / overlap
        moving_variance = moving_sums[-2] - np.sum(moving_sums[:-2] ** 2, axis=0) / overlap
        fixed_variance = fixed_sums[-1] - np.sum(fixed_sums[:-1] ** 2, axis=0) / overlap
        correlation = covariance / np.sqrt(np.maximum(moving_variance * fixed_variance, _TINY))

        scores = pose_score(correlation, overlap / np.sqrt(area * self.area + _TINY))
        scores[overlap < constants.MIN_OVERLAP * min(area, self.area)] = -1
        best = np.unravel_index(scores.argmax(), scores.shape)
        return float(scores[best]), self.origin + self.pixel * (np.array(best) - self.half_width)

    def _spectra(self, values: np.ndarray) -> np.ndarray:
        """The transforms of each feature, of their summed squares and of 1, all weighted by the tissue."""
        channels = np.moveaxis(values, -1, 0).astype(np.float32)
        features = channels[:-1]
        tissue = channels[-1:]
        weighted = np.concatenate([tissue * features, tissue * np.sum(features**2, axis=0), tissue])
        return np.asarray(fft.rfft2(weighted, self.shape))
