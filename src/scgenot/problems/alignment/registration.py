"""Aligning one slide to another: the pose, its test on held-out genes, its scale, its warp and its uncertainty."""

from dataclasses import replace

import numpy as np

from scgenot._records import record
from scgenot.constants import alignment as constants
from scgenot.problems.alignment.channels import Section, patterned_channels
from scgenot.problems.alignment.images import Tissue
from scgenot.problems.alignment.options import AlignmentParams
from scgenot.problems.alignment.overlay import Overlay
from scgenot.problems.alignment.pairs import Pair, lead
from scgenot.problems.alignment.poses import Pose
from scgenot.problems.alignment.search import candidate_scales, distinct, search
from scgenot.problems.alignment.warps import choose_warp, fit_warps


@record("registration")
class Registration:
    """How one slide lies on another.

    Attributes
    ----------
    onto
        The other slide.
    pose
        The map into that slide's frame.
    refits
        The same, fitted to random halves of the spots.
    ties
        Other poses that held-out genes support about as well.
    correlation
        That of the two slides' held-out genes, in their overlap.
    overlap
        The geometric mean of the shares of the two slides that overlap.
    has_pattern
        Whether neighbours resemble each other on both slides.
    radius
        That of the other slide, which is the error of a guess.
    """

    onto: str
    pose: Pose
    refits: list[Pose]
    ties: list[Pose]
    correlation: float
    overlap: float
    has_pattern: bool
    radius: float

    @property
    def agrees(self) -> bool:
        """Whether the slides show the same tissue."""
        return self.has_pattern and self.correlation >= constants.MIN_CORRELATION

    def variance(self, points: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The expected squared error of each of the `points`, which the pose has `moved`."""
        variance = np.zeros(len(points))
        for refit in self.refits:
            variance += np.sum((refit(points) - moved) ** 2, axis=1) / len(self.refits)
        for tie in self.ties:
            variance += np.sum((tie(points) - moved) ** 2, axis=1) / (1 + len(self.ties))
        if not self.agrees:
            return np.maximum(variance, 2 * self.radius**2)
        return variance


def register(moving: Section, fixed: Section, params: AlignmentParams) -> Registration:
    """Align the `moving` slide to the `fixed` one."""
    rng = np.random.default_rng(0)
    pair = Pair(moving=moving.tissue, fixed=fixed.tissue, features=patterned_channels(moving, fixed, half=0))
    poses = _best_poses(pair, params)
    pair = replace(pair, scale=poses[0].scale)
    held_out = pair.with_features(patterned_channels(moving, fixed, half=1))
    test = held_out.overlay(constants.COARSE_PATCHES)

    tied = [poses[0], *(rival for rival in poses[1:] if _ties(test, poses[0], rival))]
    # Of poses with nearly the same score, the likeliest is that nearest to how the slides were mounted.
    best_score = max(test.score(tie) for tie in tied)
    equals = [tie for tie in tied if test.score(tie) >= constants.EQUAL_SCORE * best_score]
    pose = min(equals, key=lambda tie: (tie.mirrored, abs(tie.degrees)))
    ties = [tie for tie in tied if tie is not pose]
    correlation = test.correlation(pose)

    pair = replace(pair, scale=pose.scale)
    held_out = replace(held_out, scale=pose.scale)
    fine = pair.overlay(constants.FINE_PATCHES)
    pose = fine.refine(pose, rescale=params.rescale)
    simple_pose = _with_simple_scale(pair, held_out, fine, pose) if params.rescale else pose
    choice = choose_warp(pair, held_out, simple_pose or pose, rng)

    moving_features, fixed_features = map(np.hstack, zip(pair.features, held_out.features, strict=True))
    all_genes = pair.with_features((moving_features, fixed_features))
    rigid = all_genes.overlay(constants.FINE_PATCHES).refine(simple_pose or pose, rescale=simple_pose is None)
    pose = rigid
    if choice.is_favoured if params.warp == "auto" else params.warp:
        pose = fit_warps(all_genes, rigid, [choice.stiffness])[choice.stiffness]

    return Registration(
        onto=fixed.name,
        pose=pose,
        refits=_refit(all_genes, pose, choice.stiffness, rng, rescale=params.rescale),
        ties=ties,
        correlation=correlation,
        overlap=test.overlap(rigid),
        has_pattern=min(moving.pattern, fixed.pattern) >= constants.MIN_PATTERN,
        radius=fixed.tissue.radius,
    )


def _best_poses(pair: Pair, params: AlignmentParams) -> list[Pose]:
    """Distinct poses that are each the best of their neighbourhood, the best first."""
    scales = candidate_scales(pair.moving, pair.fixed) if params.rescale else [1.0]
    starts = search(*pair.coarse_images(), scales, mirror=params.mirror)
    overlay = replace(pair, scale=starts[0].scale).overlay(constants.COARSE_PATCHES)
    poses = [overlay.refine(start, rescale=params.rescale) for start in starts]
    return distinct(sorted(poses, key=overlay.score, reverse=True), overlay.points)


def _ties(test: Overlay, best: Pose, rival: Pose) -> bool:
    """Whether held-out genes fail to show that the `best` pose is clearly better than its `rival`."""
    if test.score(rival) >= constants.TIED_SCORE * test.score(best):
        return True
    if test.score(rival) < constants.BEATEN_SCORE * test.score(best):
        return False
    return lead(test.points, lambda kept: test.score(best, kept) - test.score(rival, kept)) < constants.MIN_LEAD


def _with_simple_scale(pair: Pair, held_out: Pair, fine: Overlay, pose: Pose) -> Pose | None:
    """The pose at a scale of 1, or at that of equal grids, unless held-out genes clearly favour the fitted scale."""
    scales = [1.0]
    moving_step = _grid_step(pair.moving)
    fixed_step = _grid_step(pair.fixed)
    if moving_step and fixed_step:
        scales.append(fixed_step / moving_step)

    test = held_out.overlay(constants.FINE_PATCHES)
    centre = fine.points.mean(axis=0, keepdims=True)

    def is_worse(simple: Pose) -> bool:
        margin = lead(test.points, lambda kept: test.correlation(pose, kept) - test.correlation(simple, kept))
        return margin >= constants.MIN_LEAD

    for scale in scales:
        if max(scale / pose.scale, pose.scale / scale) > constants.MAX_SCALE_ERROR:
            continue
        matrix = pose.matrix * scale / pose.scale
        simple = fine.refine(Pose(matrix, (pose(centre) - centre @ matrix)[0]), rescale=False)
        if not is_worse(simple):
            return simple
    return None


def _grid_step(tissue: Tissue) -> float | None:
    """The distance between neighbours, if the spots lie on a grid. Between cells it tells only their density."""
    distances, _ = tissue.tree.query(tissue.positions[: constants.PATTERN_SPOTS], [2])
    step = float(np.median(distances))
    is_regular = np.median(np.abs(distances - step)) < constants.MAX_GRID_IRREGULARITY * step
    return step if is_regular else None


def _refit(pair: Pair, pose: Pose, stiffness: float, rng: np.random.Generator, *, rescale: bool) -> list[Pose]:
    """Fits to halves of the spots. They differ from the fit to all about as much as that does from the truth.

    They may always warp, so that they also show the error of a rigid pose on bent tissue.
    """
    refits = []
    for _ in range(constants.N_REFITS // 2):
        for rows in pair.halves(rng):
            overlay = pair.overlay(constants.FINE_PATCHES, rows)
            if pose.warp is None:
                rigid = overlay.refine(pose, rescale=rescale)
                refits.append(fit_warps(pair, rigid, [stiffness], rows)[stiffness])
            else:
                refits.append(overlay.bend(pose, stiffness))
    return refits
